#include "sm/methods/public.h"
#include "sm/names/declaration.h"
#include "sm/names/lazy-service.h"
#include "sm/names/notification.h"
#include "sm/names/service.h"
#include <stdio.h>

enum {
    PRESENT = 1,        /* a parcelable that is not null */
    METADATA_SIZE = 36, /* of a ServiceWithMetadata: size, binder, stability, isLazyService */
};

typedef int MethodHandler(Call *call);

/* Text that is too long or not Unicode reads as empty, which names nothing. */
static const char *read_text(const Call *call, size_t index, char *out, size_t size) {
    if (string16_to_utf8(call->request.strings[index], out, size) < 0)
        out[0] = '\0';
    return out;
}

/* After a failure the target is empty. */
static bool read_target(const Call *call, size_t index, Target *target) {
    char text[sizeof *target];
    target->name[0] = target->node[0] = '\0';
    return target_parse(target, read_text(call, index, text, sizeof text));
}

static int throw_bad_name(Call *call) {
    if (manager_is_hidl(call->manager))
        return call_throw(call, BM_EX_ILLEGAL_ARGUMENT, HIDL_NAME_RULE);
    if (!call->request.form.dialect->aidl)
        return call_throw(call, BM_EX_ILLEGAL_ARGUMENT, "a name has 1 to %d characters, and no @",
                          SERVICE_NAME_UNITS);
    return call_throw(call, BM_EX_ILLEGAL_ARGUMENT,
                      "a name has 1 to %d characters of A-Z a-z 0-9 _ - . and /",
                      SERVICE_NAME_UNITS);
}

static bool is_null(const Call *call, size_t index) {
    return flat_object_is_null(&call->request.binders[index].object);
}

static int throw_null(Call *call) {
    return call_throw(call, BM_EX_NULL_POINTER, "the binder is null");
}

/* An i32 that is known only after what follows it has been written. */
static size_t reserve_i32(FlatWriter *writer) {
    flat_write_i32(writer, 0);
    return writer->data.size - sizeof(int32_t);
}

static void patch_i32(FlatWriter *writer, size_t position, size_t value) {
    const uint32_t word = (uint32_t)value;
    if (!writer->error)
        memcpy(writer->data.data + position, &word, sizeof word);
}

/* Legacy clients have no other look-up than the check, which they repeat. */
static bool starts_service(const Request *request) {
    return request->method == METHOD_GET_SERVICE || request->method == METHOD_GET_SERVICE2 ||
           !request->form.dialect->aidl;
}

static int look_up(Call *call) {
    const FlatForm *form = &call->request.form;
    FlatWriter *reply = call->reply;
    Target target;
    Offer *offer = NULL;
    if (read_target(call, 0, &target) &&
        call_look_up(call, &target, starts_service(&call->request), &offer) < 0)
        return call_throw(call, BM_EX_ILLEGAL_STATE,
                          "\"%s\" is another node's, and the bridge gives no proxy for it",
                          target.name);
    if (!offer && !form->dialect->aidl) {
        flat_write_i32(reply, 0);
        return 0;
    }
    ServiceBinder binder = {.object.hdr.type = BINDER_TYPE_BINDER};
    if (offer) {
        binder = service_binder(call->manager, offer);
        lazy_promise(call->manager, offer);
    }

    const LookupForm shape = dialect_lookup_form(form->dialect, call->request.method);
    if (shape != LOOKUP_FORM_BARE) {
        flat_write_i32(reply, PRESENT);
        flat_write_i32(reply, SERVICE_TAG_BINDER);
    }
    if (shape == LOOKUP_FORM_METADATA) {
        flat_write_i32(reply, PRESENT);
        flat_write_i32(reply, METADATA_SIZE);
    }
    manager_write_binder(reply, form, &binder);
    if (shape == LOOKUP_FORM_METADATA)
        flat_write_i32(reply, offer && (lazy_priority(call->manager, offer) & DUMP_PRIORITY_LAZY));
    return 0;
}

static int add_service(Call *call) {
    Manager *manager = call->manager;
    const Request *request = &call->request;
    const Dialect *dialect = request->form.dialect;
    NameRecord record = {
        .flags = request->numbers[0] ? RECORD_ALLOW_ISOLATED : 0,
        .priority = dialect->has_priority ? (uint32_t)request->numbers[1] : DUMP_PRIORITY_DEFAULT,
        .binder = request->binders[0],
    };
    const char *name = read_text(call, 0, record.name, sizeof record.name);
    memcpy(record.node, manager->registry.self.name, sizeof record.node);
    if (is_null(call, 0))
        return throw_null(call);
    if (!service_name_is_valid(manager, name, dialect->aidl))
        return throw_bad_name(call);
    if (!call_allows(call, ACTION_ADD, name))
        return call_throw_denial(call, ACTION_ADD, name);

    const Offer *old = registry_find_offer(&manager->registry, name, record.node);
    if (old && !old->owner)
        return call_refuse(call, "may not add \"%s\": the name is the node's own", name);
    if (old && call->caller->uid != 0 && call->caller->uid != old->owner->uid)
        return call_refuse(call, "may not replace \"%s\": only root and its owner, uid %u, may",
                           name, old->owner->uid);
    if (old && !dialect->aidl) {
        record.flags = old->allow_isolated ? RECORD_ALLOW_ISOLATED : 0;
        record.priority = old->priority;
    }

    const int error = service_publish(manager, &record, call->caller);
    if (error < 0)
        return call_throw_error(call, error, QUOTA_NAMES);
    if (!dialect->aidl)
        flat_write_i32(call->reply, 0);
    return 0;
}

static bool is_listed(Call *call, const Entry *entry, uint32_t mask) {
    return (entry_chosen(entry)->priority & mask) && call_allows(call, ACTION_LIST, entry->name);
}

static int list_by_index(Call *call) {
    const Request *request = &call->request;
    Registry *registry = &call->manager->registry;
    const uint32_t wanted = (uint32_t)request->numbers[0];
    const uint32_t mask =
        request->form.dialect->has_priority ? (uint32_t)request->numbers[1] : DUMP_PRIORITY_ALL;

    ListCursor *cursor = &call->known->cursor;
    if (cursor->generation != registry->generation || cursor->mask != mask ||
        cursor->index >= wanted)
        *cursor = (ListCursor){.generation = registry->generation,
                               .mask = mask,
                               .entry = LIST_FIRST_OF(&registry->newest_first, Entry, age_link)};
    uint32_t index = cursor->index;
    for (List *link = &cursor->entry->age_link; link != &registry->newest_first;
         link = link->next) {
        Entry *entry = CONTAINER_OF(link, Entry, age_link);
        if (is_listed(call, entry, mask) && index++ == wanted) {
            cursor->index = wanted;
            cursor->entry = entry;
            flat_write_string(call->reply, entry->name);
            return 0;
        }
    }
    return call_throw(call, BM_EX_ILLEGAL_ARGUMENT, "the index is past the end");
}

/* listServices and getServiceDebugInfo: the names alone, or each in a parcelable with its pid. */
static int list_whole(Call *call) {
    const bool with_pids = call->request.method == METHOD_GET_SERVICE_DEBUG_INFO;
    FlatWriter *reply = call->reply;
    Entry *const *entries;
    size_t n_entries;
    const int error = registry_sort(&call->manager->registry, &entries, &n_entries);
    if (error < 0)
        return error;

    const size_t count_at = reserve_i32(reply);
    size_t count = 0;
    for (size_t i = 0; i < n_entries; i++) {
        const Entry *entry = entries[i];
        if (with_pids && call_allows(call, ACTION_LIST, entry->name)) {
            flat_write_i32(reply, PRESENT);
            const size_t size_at = reserve_i32(reply);
            flat_write_string(reply, entry->name);
            flat_write_i32(reply, entry_chosen(entry)->pid);
            patch_i32(reply, size_at, reply->data.size - size_at);
            count++;
        } else if (!with_pids && is_listed(call, entry, (uint32_t)call->request.numbers[0])) {
            flat_write_string(reply, entry->name);
            count++;
        }
    }
    patch_i32(reply, count_at, count);
    return 0;
}

static int list_services(Call *call) {
    return call->request.form.dialect->aidl ? list_whole(call) : list_by_index(call);
}

static int register_for_notifications(Call *call) {
    const Request *request = &call->request;
    if (caller_is_isolated(call->caller) && request->form.dialect->release >= RELEASE_14)
        return call_refuse(call, "may not register for notifications: it is isolated");
    Target target;
    if (!read_target(call, 0, &target) || !service_name_is_valid(call->manager, target.name, true))
        return throw_bad_name(call);
    if (!call_allows(call, ACTION_FIND, target.name))
        return call_throw_denial(call, ACTION_FIND, target.name);
    if (is_null(call, 0))
        return throw_null(call);

    const CallbackRequest callback = {.caller = call->caller,
                                      .form = &request->form,
                                      .name = target.name,
                                      .object = &request->binders[0].object};
    const int error = notification_add(call->manager, &callback, target.node);
    return error < 0 ? call_throw_error(call, error, QUOTA_NOTIFICATIONS) : 0;
}

static int unregister_for_notifications(Call *call) {
    if (is_null(call, 0))
        return throw_null(call);
    Target target;
    if (!read_target(call, 0, &target) ||
        notification_remove(call->manager, &target, &call->request.binders[0].object) < 0)
        return call_throw(call, BM_EX_ILLEGAL_STATE, "that callback does not wait for that name");
    return 0;
}

/* isDeclared, and the two queries that only an Android manifest can answer with other than null. */
static int describe_declaration(Call *call) {
    Target target;
    const bool is_name = read_target(call, 0, &target);
    if (is_name && !call_allows(call, ACTION_FIND, target.name))
        return call_throw_denial(call, ACTION_FIND, target.name);
    if (call->request.method == METHOD_IS_DECLARED)
        flat_write_i32(call->reply, is_name && declaration_exists(call->manager, &target));
    else if (call->request.method == METHOD_UPDATABLE_VIA_APEX)
        flat_write_string(call->reply, NULL);
    else
        flat_write_i32(call->reply, !PRESENT);
    return 0;
}

static int get_declared_instances(Call *call) {
    char interface[SERVICE_NAME_SIZE];
    read_text(call, 0, interface, sizeof interface);
    CLEANUP(buffer_deinit) Buffer found = {0};
    const int error = declarations_list(call->manager, interface, &found);
    if (error < 0)
        return error;
    const char *const *names = (const char *const *)found.data;
    const size_t count_at = reserve_i32(call->reply);
    size_t count = 0;
    for (size_t i = 0; i < found.size / sizeof *names; i++) {
        if (call_allows(call, ACTION_FIND, names[i])) {
            flat_write_string(call->reply, names[i] + strlen(interface) + 1);
            count++;
        }
    }
    patch_i32(call->reply, count_at, count);
    return 0;
}

/* No service comes from an APEX. */
static int get_updatable_names(Call *call) {
    flat_write_i32(call->reply, 0);
    return 0;
}

/*
 * The local offer that the request names, if it is the calling process's and has the request's
 * binder. Otherwise NULL, with the method's result in `result`.
 */
static Offer *find_own_offer(Call *call, bm_exception mismatch, int *result) {
    const Registry *registry = &call->manager->registry;
    char name[SERVICE_NAME_SIZE];
    read_text(call, 0, name, sizeof name);
    Offer *offer = registry_find_offer(registry, name, registry->self.name);
    if (!call_allows(call, ACTION_ADD, name))
        *result = call_throw_denial(call, ACTION_ADD, name);
    else if (!offer)
        *result = call_throw(call, mismatch, "\"%s\" is not registered on this node", name);
    else if (!offer->owner || offer->owner->uid != call->caller->uid ||
             offer->pid != call->caller->pid)
        *result = call_throw(call, BM_EX_UNSUPPORTED_OPERATION, "another process registered \"%s\"",
                             name);
    else if (!hold_is(&offer->hold, &call->request.binders[0].object))
        *result = call_throw(call, mismatch, "\"%s\" is another binder", name);
    else
        return offer;
    return NULL;
}

static int register_client_callback(Call *call) {
    if (is_null(call, 0) || is_null(call, 1))
        return throw_null(call);
    int result = 0;
    const Offer *offer = find_own_offer(call, BM_EX_ILLEGAL_ARGUMENT, &result);
    if (!offer)
        return result;
    const CallbackRequest callback = {.caller = call->caller,
                                      .form = &call->request.form,
                                      .name = offer->key.entry->name,
                                      .object = &call->request.binders[1].object};
    const int error = lazy_add_callback(call->manager, &callback);
    return error < 0 ? call_throw_error(call, error, QUOTA_CLIENT_CALLBACKS) : 0;
}

static int try_unregister_service(Call *call) {
    if (is_null(call, 0))
        return throw_null(call);
    int result = 0;
    Offer *offer = find_own_offer(call, BM_EX_ILLEGAL_STATE, &result);
    if (!offer)
        return result;
    if (!lazy_may_unregister(call->manager, offer))
        return call_throw(call, BM_EX_ILLEGAL_STATE, "\"%s\" has clients", offer->key.entry->name);
    service_withdraw(call->manager, offer);
    return 0;
}

/* A proxy asks on another's behalf: both must be allowed. */
static int check_service_access(Call *call) {
    char label[LABEL_SIZE];
    char permission[sizeof "find"];
    Target target;
    read_text(call, 2, permission, sizeof permission);
    Action action = 0;
    while (action < ACTION_COUNT && strcmp(permission, action_name(action)) != 0)
        action++;
    if (!*read_text(call, 0, label, sizeof label) || !read_target(call, 1, &target) ||
        action == ACTION_COUNT)
        return call_throw(call, BM_EX_SECURITY,
                          "it takes a label, a name, and one of find, add and list");

    AUTO_CALLER Caller subject = {
        .pid = call->request.numbers[0], .uid = (uid_t)call->request.numbers[1], .label = label};
    if (!call_allows(call, action, target.name))
        return call_throw_denial(call, action, target.name);
    if (!service_allows(call->manager, &subject, action, target.name))
        return call_refuse(call, "asked for uid %u, which may not %s \"%s\"", subject.uid,
                           action_name(action), target.name);
    flat_write_i32(call->reply, true);
    return 0;
}

int public_serve(Call *call, uint32_t code, FlatReader reader) {
    static MethodHandler *const handlers[METHOD_COUNT] = {
        [METHOD_GET_SERVICE] = look_up,
        [METHOD_GET_SERVICE2] = look_up,
        [METHOD_CHECK_SERVICE] = look_up,
        [METHOD_CHECK_SERVICE2] = look_up,
        [METHOD_ADD_SERVICE] = add_service,
        [METHOD_LIST_SERVICES] = list_services,
        [METHOD_REGISTER_FOR_NOTIFICATIONS] = register_for_notifications,
        [METHOD_UNREGISTER_FOR_NOTIFICATIONS] = unregister_for_notifications,
        [METHOD_IS_DECLARED] = describe_declaration,
        [METHOD_GET_DECLARED_INSTANCES] = get_declared_instances,
        [METHOD_UPDATABLE_VIA_APEX] = describe_declaration,
        [METHOD_GET_UPDATABLE_NAMES] = get_updatable_names,
        [METHOD_GET_CONNECTION_INFO] = describe_declaration,
        [METHOD_REGISTER_CLIENT_CALLBACK] = register_client_callback,
        [METHOD_TRY_UNREGISTER_SERVICE] = try_unregister_service,
        [METHOD_GET_SERVICE_DEBUG_INFO] = list_whole,
        [METHOD_CHECK_SERVICE_ACCESS] = check_service_access,
    };
    const int status = request_decode(&call->request, code, reader, call->known,
                                      call->manager->config->node.android);
    if (status < 0)
        return call_throw_bad_request(call, code, status);
    if (call->request.form.dialect->aidl)
        flat_write_i32(call->reply, BM_EX_NONE);
    return handlers[call->request.method](call);
}
