#include "cli/query/interface.h"
#include "client/ipc/deadline.h"
#include <string.h>
#include <sys/stat.h>

#define INSTALLED_FOLDER PKGDATADIR "/aidl"

void interface_deinit(Interface *interface) {
    aidl_schema_free(interface->schema);
    *interface = (Interface){0};
}

static bool is_folder(const char *path) {
    struct stat status;
    return stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

ExitStatus interface_check_options(const Invocation *invocation) {
    const char *folder = NULL;
    for (size_t i = 0; (folder = invocation_repeated_option(invocation, "aidl", i)); i++)
        if (!is_folder(folder))
            return command_misused(invocation, "--aidl \"%s\": expected a folder", folder);
    return EXIT_DONE;
}

static void add_given_folders(AidlSchema *schema, const Invocation *invocation) {
    const char *folder = NULL;
    for (size_t i = 0; (folder = invocation_repeated_option(invocation, "aidl", i)); i++)
        aidl_add_folder(schema, folder);
}

static void add_installed_folders(AidlSchema *schema) {
    const char *variable = getenv(AIDL_PATH_VARIABLE);
    char *rest = strdupa(variable ? variable : "");
    for (const char *folder; (folder = strtok_r(rest, ":", &rest));)
        if (is_folder(folder))
            aidl_add_folder(schema, folder);
    if (is_folder(INSTALLED_FOLDER))
        aidl_add_folder(schema, INSTALLED_FOLDER);
}

/* Other services refuse the code, or answer with something else. */
static bool ask_description(bm_object *service, Buffer *text) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(bm_object_connection(service), NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    if (bm_transact(service, BM_CODE_DESCRIPTION, request, &reply, 0) < 0)
        return false;
    for (int32_t lines = bm_parcel_read_count(reply); lines > 0; lines--) {
        const char *line = bm_parcel_read_string8(reply);
        if (!line || buffer_printf(text, "%s\n", line) < 0)
            return false;
    }
    return text->size > 0;
}

static bool restart(Interface *interface) {
    interface_deinit(interface);
    interface->schema = aidl_schema_new();
    return interface->schema;
}

/* Returns whether the search is over. */
static bool look(Interface *interface, const char *descriptor) {
    interface->declaration = aidl_find_interface(interface->schema, descriptor);
    return interface->declaration || aidl_error(interface->schema);
}

/* What a service says is resolved before there is any folder, so it cannot have a file read. */
static void search(Interface *interface, const Invocation *invocation, bm_object *service,
                   const char *descriptor) {
    if (!restart(interface))
        return;
    if (invocation_option(invocation, "aidl")) {
        add_given_folders(interface->schema, invocation);
        add_installed_folders(interface->schema);
        if (look(interface, descriptor) || !restart(interface))
            return;
    }
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (service && ask_description(service, &text)) {
        aidl_add_text(interface->schema, "the service's description", (const char *)text.data,
                      text.size);
        aidl_resolve(interface->schema);
        interface->self_described = look(interface, descriptor);
    }
    add_given_folders(interface->schema, invocation);
    add_installed_folders(interface->schema);
    if (!interface->self_described)
        look(interface, descriptor);
}

int interface_find(Interface *interface, const Invocation *invocation, bm_object *service,
                   const char *descriptor) {
    AUTO_FREE char *asked = NULL;
    const int r = descriptor ? 0 : bm_get_interface(service, &asked);
    if (r < 0)
        return r;
    descriptor = descriptor ? descriptor : asked;
    if (!*descriptor)
        return error_set(BM_NAME_NOT_FOUND, "the service names no interface");
    search(interface, invocation, service, descriptor);
    if (aidl_error(interface->schema))
        return error_set(BM_BAD_VALUE, "%s", aidl_error(interface->schema));
    if (!interface->declaration && limit_is_reached(&thread_state.limit))
        return limit_check(&thread_state.limit);
    /* A service that died while it was asked did not decline to describe itself. */
    if (!interface->declaration && service && bm_ping(service) == BM_DEAD_OBJECT)
        return BM_DEAD_OBJECT;
    if (!interface->declaration)
        return error_set(BM_NAME_NOT_FOUND,
                         "the service does not describe its interface %s, and no .aidl file has "
                         "it; give the root of its tree with --aidl, or install it in %s",
                         descriptor, INSTALLED_FOLDER);
    return 0;
}
