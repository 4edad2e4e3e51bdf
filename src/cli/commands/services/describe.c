#include "aidl/json/json.h"
#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/interface.h"
#include "cli/query/node.h"

static json_t *describe_method(const AidlMember *method) {
    json_t *arguments = json_array();
    AIDL_FOR_EACH (argument, method->arguments)
        json_array_append_new(arguments,
                              json_pack("{ss ss ss}", "name", argument->name, "direction",
                                        aidl_direction_name(argument->direction), "type",
                                        argument->type->spelling));
    AUTO_FREE char *signature = aidl_signature(method);
    return json_pack("{ss sI sb ss so ss}", "name", method->name, "code",
                     (json_int_t)method->table.code, "oneway", method->oneway, "returns",
                     method->type ? method->type->spelling : "void", "arguments", arguments,
                     "signature", signature);
}

static json_t *describe_members(const AidlMember *members) {
    json_t *list = json_array();
    AIDL_FOR_EACH (member, members) {
        json_t *entry = json_pack("{ss}", "name", member->name);
        if (member->type)
            json_object_set_new(entry, "type", json_string(member->type->spelling));
        if (member->value)
            json_object_set_new(entry, "value", aidl_constant_to_json(member->type, member->value));
        json_array_append_new(list, entry);
    }
    return list;
}

static json_t *describe_methods(const AidlDeclaration *interface) {
    json_t *list = json_array();
    AIDL_FOR_EACH (method, interface->methods)
        if (!method->implicit)
            json_array_append_new(list, describe_method(method));
    return list;
}

static json_t *describe_types(const AidlDeclaration *interface) {
    AUTO_FREE const AidlFile **files = aidl_needed_files(interface->file);
    json_t *types = files ? json_array() : NULL;
    for (size_t i = 0; files && files[i]; i++)
        AIDL_FOR_EACH (type, files[i]->declarations)
            if (type != interface)
                json_array_append_new(types,
                                      json_pack("{ss ss so so so}", "name", type->full_name, "kind",
                                                aidl_form_name(type->form), "constants",
                                                describe_members(type->constants), "fields",
                                                describe_members(type->fields), "methods",
                                                describe_methods(type)));
    return types;
}

static ExitStatus show(const Invocation *invocation, const Interface *interface) {
    const AidlDeclaration *declaration = interface->declaration;
    AUTO_FREE char *text = aidl_description(declaration->file);
    if (!text)
        return command_failed("out of memory");
    if (invocation->json)
        return command_print_json(json_pack(
            "{so ss so so so so ss}", "name", json_of_text(invocation->argv[0]), "interface",
            declaration->descriptor, "file",
            json_of_text(interface->self_described ? NULL : declaration->file->path), "constants",
            describe_members(declaration->constants), "methods", describe_methods(declaration),
            "types", describe_types(declaration), "aidl", text));
    if (!invocation_option(invocation, "methods")) {
        output_foreign(text, strlen(text));
        return EXIT_DONE;
    }
    AIDL_FOR_EACH (method, declaration->methods)
        if (!method->implicit)
            puts(method->name);
    return EXIT_DONE;
}

static ExitStatus run_describe(const Invocation *invocation) {
    const char *name = invocation->argv[0];
    uint64_t timeout = NO_DEADLINE;
    AUTO_NODE Node node = {0};
    AUTO_OBJECT bm_object *service = NULL;
    ExitStatus status = invocation_seconds(invocation, "timeout", &timeout);
    if (status == EXIT_DONE)
        status = interface_check_options(invocation);
    if (status == EXIT_DONE)
        status = node_open_service(&node, invocation, &service);
    if (status != EXIT_DONE)
        return status;

    watchdog_arm(timeout, "%s: no answer within %s", name, format_duration(timeout).text);
    AUTO_INTERFACE Interface interface = {0};
    if (interface_find(&interface, invocation, service, NULL) < 0)
        return node_call_failed(name);
    watchdog_disarm();
    return show(invocation, &interface);
}

const Command command_describe = {
    .name = "describe",
    .arguments = "NAME",
    .summary = "Print a service's methods and types, as AIDL",
    .details = "A service that was built with bindermesh-aidl describes itself. For any other,\n"
               "give its .aidl files with --aidl, or put them in a folder that\n"
               "$" AIDL_PATH_VARIABLE " names, or in the installed folder of interfaces.",
    .example = "bindermesh describe demo.store\n"
               "bindermesh describe --aidl src/aidl --json billing",
    .options = {AIDL_OPTION,
                {"methods", NULL, "print only the names of the methods"},
                {"timeout", "SECONDS", "fail after this long (default: never)"}},
    .min_arguments = 1,
    .max_arguments = 1,
    .reports = true,
    .run = run_describe,
};
