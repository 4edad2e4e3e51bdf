#include "sm/names/callback.h"

int callback_init(Callback *callback, Manager *manager, const CallbackRequest *request, Quota quota,
                  DeathHandler *on_death) {
    *callback = (Callback){.form = *request->form, .quota = quota, .pid = request->caller->pid};
    list_init(&callback->link);
    int error = users_charge(&manager->users, request->caller->uid, quota, &callback->user);
    if (error < 0)
        return error;
    callback->entry = registry_ensure(&manager->registry, request->name);
    error = callback->entry ? hold_take(&callback->hold, &manager->refs, request->object, on_death)
                            : -ENOMEM;
    if (error < 0)
        callback_deinit(callback, manager);
    return error;
}

void callback_save(Callback *callback, Manager *manager, Registration registration) {
    registration.name = callback->entry->name;
    registration.fields.pid = callback->pid;
    registration.fields.uid = callback->user->uid;
    registration.fields.release = callback->form.dialect->release;
    registration.fields.marker = callback->form.marker;
    registration_save(&manager->registrations, &callback->slot, &callback->hold, registration);
}

void callback_deinit(Callback *callback, Manager *manager) {
    registration_erase(&manager->registrations, &callback->slot);
    list_unlink(&callback->link);
    hold_drop(&callback->hold);
    if (callback->entry)
        registry_collect(&manager->registry, callback->entry);
    users_refund(&manager->users, callback->user, callback->quota);
}

bool callback_send(const Callback *callback, Manager *manager, FlatWriter *request) {
    const int status = hold_send(&callback->hold, CALLBACK_CODE, request);
    if (status < 0 && status != BM_DEAD_OBJECT &&
        log_limit_allows(&manager->problem_limit, manager->now))
        log_warning("cannot call pid %d back about \"%s\": it is not reading its oneway calls",
                    callback->pid, callback->entry->name);
    return status == 0;
}
