#include "sm/methods/hidl.h"
#include "sm/methods/hidl-base.h"
#include "sm/names/declaration.h"
#include "sm/names/lazy-service.h"
#include "sm/names/notification.h"
#include "sm/names/service.h"
#include <stdio.h>

enum {
    TRANSPORT_EMPTY = 0,
    TRANSPORT_HWBINDER = 1,
    NO_PID = -1,
};

typedef struct InstanceDebugInfo {
    HidlHeader interface;
    HidlHeader instance;
    int32_t pid;
    uint32_t padding;
    HidlHeader client_pids;
    int32_t architecture;
    uint32_t end_padding;
} InstanceDebugInfo;

/* The arguments of each kind, in the order in which they came. */
typedef struct HidlRequest {
    const char *strings[2];
    struct flat_binder_object binders[2];
    const char *chain[HIDL_MAX_CHAIN];
    size_t chain_length;
} HidlRequest;

/* Appends the results. Returns 0 or a status. */
typedef int HidlHandler(Call *call, HidlRequest *request);

static const struct flat_binder_object null_binder = {.hdr.type = BINDER_TYPE_BINDER};

static int answer(Call *call, bool success) {
    flat_write_i32(call->reply, success);
    return 0;
}

/* The instance may end in @NODE. False if no service can have that name. */
static bool make_target(Target *target, const char *interface, const char *instance) {
    char text[sizeof *target];
    return !strchr(interface, '/') &&
           (size_t)snprintf(text, sizeof text, "%s/%s", interface, instance) < sizeof text &&
           target_parse(target, text);
}

static bool read_target(const HidlRequest *request, Target *target) {
    return make_target(target, request->strings[0], request->strings[1]);
}

static Offer *find_local(const Call *call, const char *name) {
    const Registry *registry = &call->manager->registry;
    return registry_find_offer(registry, name, registry->self.name);
}

static int get(Call *call, HidlRequest *request) {
    Target target;
    Offer *offer = NULL;
    const int error = read_target(request, &target) ? call_look_up(call, &target, true, &offer) : 0;
    const struct flat_binder_object binder =
        offer ? service_binder(call->manager, offer).object : null_binder;
    if (offer)
        lazy_promise(call->manager, offer);
    flat_write_object(call->reply, &binder);
    return error;
}

static bool may_replace(const Call *call, const Offer *old) {
    return !old || (old->owner && (call->caller->uid == 0 || call->caller->uid == old->owner->uid));
}

/* Logs why not. */
static bool may_add(Call *call, const char *interface, const char *instance) {
    Target target;
    if (!make_target(&target, interface, instance) || *target.node ||
        !service_name_is_valid(call->manager, target.name, false)) {
        call_log_denial(call, "cannot add \"%.200s/%.200s\": " HIDL_NAME_RULE, interface, instance);
        return false;
    }
    /* Every service is an IBase, so no rule and no owner of that name can keep one out. */
    if (strcmp(interface, HIDL_BASE) == 0)
        return true;
    if (!call_allows(call, ACTION_ADD, target.name))
        return false;
    if (may_replace(call, find_local(call, target.name)))
        return true;
    call_log_denial(call, "may not replace \"%s\": only root and its owner may", target.name);
    return false;
}

static bool is_in_chain(const HidlRequest *request, const char *name) {
    const size_t length = strcspn(name, "/");
    for (size_t i = 0; i < request->chain_length; i++)
        if (strncmp(request->chain[i], name, length) == 0 && !request->chain[i][length])
            return true;
    return false;
}

/* Withdraws the service's other names, except those that `kept` is about to take over. */
static void withdraw_aliases(Call *call, const Offer *offer, const HidlRequest *kept) {
    LIST_FOR_EACH (hold, &offer->hold.ref->holds, Hold, link) {
        Offer *alias = service_alias(offer, hold);
        if (alias && alias != offer && may_replace(call, alias) &&
            !(kept && is_in_chain(kept, alias->key.entry->name)))
            service_withdraw(call->manager, alias);
    }
}

static void withdraw_service(Call *call, Offer *offer) {
    withdraw_aliases(call, offer, NULL);
    service_withdraw(call->manager, offer);
}

static int add_with_chain(Call *call, HidlRequest *request) {
    Manager *manager = call->manager;
    const char *instance = request->strings[0];
    if (flat_object_is_null(&request->binders[0]) || request->chain_length == 0) {
        call_log_denial(call, "cannot add \"%.200s\": it is null, or names no interface", instance);
        return answer(call, false);
    }
    for (size_t i = 0; i < request->chain_length; i++)
        if (!may_add(call, request->chain[i], instance))
            return answer(call, false);

    NameRecord record = {.priority = DUMP_PRIORITY_DEFAULT, .binder.object = request->binders[0]};
    memcpy(record.node, manager->registry.self.name, sizeof record.node);
    Offer *first = NULL;
    for (size_t i = 0; i < request->chain_length; i++) {
        snprintf(record.name, sizeof record.name, "%s/%s", request->chain[i], instance);
        const Offer *old = find_local(call, record.name);
        if (!may_replace(call, old) ||
            !service_allows(manager, call->caller, ACTION_ADD, record.name))
            continue;
        /* A newer version must not go on leading to the service that this one replaces. */
        if (old && i == 0 && strcmp(request->chain[0], HIDL_BASE) != 0)
            withdraw_aliases(call, old, request);
        const int error = service_publish(manager, &record, call->caller);
        if (error < 0) {
            call_log_denial(call, "cannot add \"%s\": %s", record.name,
                            error == -EDQUOT ? "it has too many names" : strerror(-error));
            if (first)
                withdraw_service(call, first);
            return answer(call, false);
        }
        first = first ?: find_local(call, record.name);
    }
    return answer(call, first);
}

static int query_chain(Call *call, const struct flat_binder_object *service, Buffer *chain) {
    Manager *manager = call->manager;
    User *user;
    if (service->hdr.type != BINDER_TYPE_HANDLE || service->handle == 0)
        return 0;
    int error = users_charge(&manager->users, call->caller->uid, QUOTA_CHAIN_QUERIES, &user);
    if (error < 0)
        return error;
    error = platform_get_interface_chain(manager->platform, service->handle, chain);
    users_refund(&manager->users, user, QUOTA_CHAIN_QUERIES);
    refs_reap(&manager->refs, manager);
    return error;
}

static int add(Call *call, HidlRequest *request) {
    CLEANUP(buffer_deinit) Buffer chain = {0};
    const int error = query_chain(call, &request->binders[0], &chain);
    if (error < 0) {
        call_log_denial(call, "cannot add \"%.200s\": its interfaceChain failed with status -%d",
                        request->strings[0], -error);
        return answer(call, false);
    }
    for (size_t at = 0; at < chain.size; at += strlen((const char *)chain.data + at) + 1)
        request->chain[request->chain_length++] = (const char *)chain.data + at;
    const int status = add_with_chain(call, request);
    request->chain_length = 0;
    return status;
}

/* libhidl looks a service up only if this says so, and there is no manifest to say it. */
static int get_transport(Call *call, HidlRequest *request) {
    const Manager *manager = call->manager;
    Target target;
    const bool is_known = read_target(request, &target) &&
                          call_allows(call, ACTION_FIND, target.name) &&
                          (declaration_exists(manager, &target) ||
                           registry_find_offer(&manager->registry, target.name, target.node));
    flat_write_i32(call->reply, is_known ? TRANSPORT_HWBINDER : TRANSPORT_EMPTY);
    return 0;
}

/* Appends, as `const char *` and in order, the registered names of an interface, or with NULL all.
 */
static int list_registered(Call *call, const char *interface, Buffer *names) {
    Entry *const *entries;
    size_t count = 0;
    const size_t length = interface ? strlen(interface) : 0;
    int error = registry_sort(&call->manager->registry, &entries, &count);
    for (size_t i = 0; i < count && error == 0; i++) {
        const char *name = entries[i]->name;
        if (interface ? strncmp(name, interface, length) == 0 && name[length] == '/'
                      : call_allows(call, ACTION_LIST, name))
            error = buffer_append(names, &name, sizeof name);
    }
    return error;
}

static int list(Call *call, UNUSED HidlRequest *request) {
    CLEANUP(buffer_deinit) Buffer names = {0};
    const int error = list_registered(call, NULL, &names);
    hidl_write_strings(call->reply, (const char **)names.data, names.size / sizeof(char *));
    return error;
}

static int compare_texts(const void *a, const void *b) {
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* Of the names that the caller may find. It overwrites the list. */
static void write_instances(Call *call, const Buffer *list) {
    const char **names = (const char **)list->data;
    size_t count = 0;
    for (size_t i = 0; i < list->size / sizeof *names; i++)
        if (call_allows(call, ACTION_FIND, names[i]))
            names[count++] = names[i] + strcspn(names[i], "/") + 1;
    if (count > 0)
        qsort(names, count, sizeof *names, compare_texts);
    hidl_write_strings(call->reply, names, count);
}

static int list_by_interface(Call *call, HidlRequest *request) {
    CLEANUP(buffer_deinit) Buffer names = {0};
    const int error = list_registered(call, request->strings[0], &names);
    write_instances(call, &names);
    return error;
}

static int list_manifest_by_interface(Call *call, HidlRequest *request) {
    CLEANUP(buffer_deinit) Buffer names = {0};
    const int error = declarations_list(call->manager, request->strings[0], &names);
    write_instances(call, &names);
    return error;
}

static int debug_dump(Call *call, UNUSED HidlRequest *request) {
    CLEANUP(buffer_deinit) Buffer found = {0};
    const int error = list_registered(call, NULL, &found);
    const char *const *names = (const char *const *)found.data;
    const size_t count = found.size / sizeof *names;
    FlatWriter *reply = call->reply;
    const HidlBuffer infos = hidl_write_vector(reply, count, sizeof(InstanceDebugInfo));
    for (size_t i = 0; i < count && infos.bytes; i++) {
        const size_t at = i * sizeof(InstanceDebugInfo);
        const size_t length = strcspn(names[i], "/");
        const int32_t pid =
            registry_find_offer(&call->manager->registry, names[i], "")->pid ?: NO_PID;
        char interface[SERVICE_NAME_SIZE];
        snprintf(interface, sizeof interface, "%.*s", (int)length, names[i]);
        memcpy(infos.bytes + at + offsetof(InstanceDebugInfo, pid), &pid, sizeof pid);
        hidl_embed_string(reply, infos, at + offsetof(InstanceDebugInfo, interface), interface);
        hidl_embed_string(reply, infos, at + offsetof(InstanceDebugInfo, instance),
                          names[i] + length + 1);
        hidl_embed_vector(reply, infos, at + offsetof(InstanceDebugInfo, client_pids), 0,
                          sizeof pid);
    }
    return error;
}

/* A passthrough service is a library in its client, which the node has nothing to do with. */
static int register_passthrough_client(UNUSED Call *call, UNUSED HidlRequest *request) {
    return 0;
}

static int answer_callback(Call *call, int error, Quota quota) {
    if (error == -EDQUOT)
        call_log_denial(call, "has reached the limit of %u %s", quota_limit(quota),
                        quota_name(quota));
    return answer(call, error == 0);
}

static int register_for_notifications(Call *call, HidlRequest *request) {
    Target target;
    if (!read_target(request, &target) || !call_allows(call, ACTION_FIND, target.name))
        return answer(call, false);
    const CallbackRequest callback = {.caller = call->caller,
                                      .form = &call->request.form,
                                      .name = target.name,
                                      .object = &request->binders[0]};
    return answer_callback(call, notification_add(call->manager, &callback, target.node),
                           QUOTA_NOTIFICATIONS);
}

static int unregister_for_notifications(Call *call, HidlRequest *request) {
    const struct flat_binder_object *callback = &request->binders[0];
    Target target;
    if (!*request->strings[0])
        return answer(call, notifications_remove_all(call->manager, "", callback) == 0);
    if (!read_target(request, &target))
        return answer(call, false);
    if (!*request->strings[1])
        return answer(call, notifications_remove_all(call->manager, target.name, callback) == 0);
    return answer(call, notification_remove(call->manager, &target, callback) == 0);
}

/* The local offer that the request names, if it is the calling process's and has that binder. */
static Offer *find_own_offer(Call *call, const HidlRequest *request) {
    Target target;
    if (!read_target(request, &target) || *target.node ||
        !call_allows(call, ACTION_ADD, target.name))
        return NULL;
    Offer *offer = find_local(call, target.name);
    const bool is_own = offer && offer->owner && offer->owner->uid == call->caller->uid &&
                        offer->pid == call->caller->pid;
    return is_own && hold_is(&offer->hold, &request->binders[0]) ? offer : NULL;
}

static int register_client_callback(Call *call, HidlRequest *request) {
    const Offer *offer = find_own_offer(call, request);
    if (!offer)
        return answer(call, false);
    const CallbackRequest callback = {.caller = call->caller,
                                      .form = &call->request.form,
                                      .name = offer->key.entry->name,
                                      .object = &request->binders[1]};
    return answer_callback(call, lazy_add_callback(call->manager, &callback),
                           QUOTA_CLIENT_CALLBACKS);
}

static int unregister_client_callback(Call *call, HidlRequest *request) {
    return answer(call,
                  lazy_remove_callback(call->manager, &request->binders[0], &request->binders[1]));
}

static int try_unregister(Call *call, HidlRequest *request) {
    Offer *offer = find_own_offer(call, request);
    const bool may_go = offer && lazy_may_unregister(call->manager, offer);
    if (may_go)
        withdraw_service(call, offer);
    return answer(call, may_go);
}

/* By their codes. The arguments are: s a string, b a binder, v a vector of strings. */
static const struct {
    const char *interface; /* the version that introduced it, which its token names */
    const char *arguments;
    HidlHandler *handle;
} methods[] = {
    [1] = {HIDL_MANAGER(0), "ss", get},
    {HIDL_MANAGER(0), "sb", add},
    {HIDL_MANAGER(0), "ss", get_transport},
    {HIDL_MANAGER(0), "", list},
    {HIDL_MANAGER(0), "s", list_by_interface},
    {HIDL_MANAGER(0), "ssb", register_for_notifications},
    {HIDL_MANAGER(0), "", debug_dump},
    {HIDL_MANAGER(0), "ss", register_passthrough_client},
    {HIDL_MANAGER(1), "ssb", unregister_for_notifications},
    {HIDL_MANAGER(2), "ssbb", register_client_callback},
    {HIDL_MANAGER(2), "bb", unregister_client_callback},
    {HIDL_MANAGER(2), "sbv", add_with_chain},
    {HIDL_MANAGER(2), "s", list_manifest_by_interface},
    {HIDL_MANAGER(2), "ssb", try_unregister},
};

static int read_arguments(HidlRequest *request, const char *kinds, FlatReader *reader) {
    size_t n_strings = 0;
    size_t n_binders = 0;
    for (; *kinds; kinds++) {
        if (*kinds == 's')
            request->strings[n_strings++] = hidl_read_string(reader);
        else if (*kinds == 'b')
            request->binders[n_binders++] = flat_read_object(reader);
        else
            request->chain_length = hidl_read_strings(reader, request->chain, HIDL_MAX_CHAIN);
    }
    return reader->error;
}

int hidl_serve(Call *call, uint32_t code, FlatReader reader) {
    const char *token = hidl_read_token(&reader);
    call->request.form = (FlatForm){dialect_of(RELEASE_DEFAULT), MARKER_HIDL};
    flat_write_i32(call->reply, BM_EX_NONE);
    if (code == 0 || code >= ARRAY_SIZE(methods))
        return hidl_base_serve(code, call->reply);
    if (strcmp(token, methods[code].interface) != 0)
        return BM_BAD_TYPE;
    HidlRequest request = {0};
    return read_arguments(&request, methods[code].arguments, &reader)
               ?: methods[code].handle(call, &request);
}
