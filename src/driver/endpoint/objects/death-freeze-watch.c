#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/handle-table.h"
#include <errno.h>

static Watch *watch_new(ObjectTables *tables, WorkType type, binder_uintptr_t cookie) {
    Watch *watch = counted_new(tables->counts, KIND_WATCH, sizeof *watch);
    if (watch) {
        *watch = (Watch){.cookie = cookie};
        work_init(&watch->work, type);
    }
    return watch;
}

void watch_discard(ObjectTables *tables, Watch *watch) {
    if (watch)
        list_unlink(&watch->work.entry);
    counted_free(tables->counts, KIND_WATCH, watch);
}

void watch_free_all(ObjectTables *tables) {
    List *lists[] = {&tables->threads->work, &tables->read_deaths, &tables->read_freezes};
    for (size_t i = 0; i < ARRAY_SIZE(lists); i++) {
        LIST_FOR_EACH (work, lists[i], Work, entry)
            if (work->type == WORK_DEATH || work->type == WORK_FREEZE)
                watch_discard(tables, CONTAINER_OF(work, Watch, work));
    }
}

static Watch *take_read(List *list, binder_uintptr_t cookie) {
    LIST_FOR_EACH (watch, list, Watch, work.entry) {
        if (watch->cookie == cookie) {
            list_unlink(&watch->work.entry);
            watch->read = false;
            return watch;
        }
    }
    return NULL;
}

void watch_notice_death(BinderRef *ref) {
    if (ref->death)
        process_queue(ref->tables->threads, &ref->death->work);
}

int watch_request_death(ObjectTables *tables, const struct binder_handle_cookie *request) {
    BinderRef *ref = ref_find(tables, request->handle);
    if (!ref || ref->death)
        return 0;
    ref->death = watch_new(tables, WORK_DEATH, request->cookie);
    if (ref->flags & OBJECT_DEAD)
        watch_notice_death(ref);
    return ref->death ? 0 : -ENOMEM;
}

static void confirm_clearing(Thread *thread, Watch *watch) {
    watch->confirming = true;
    if (thread->is_looper)
        thread_queue(thread, &watch->work);
    else
        process_queue(thread->threads, &watch->work);
}

void watch_clear_death(ObjectTables *tables, Thread *thread,
                       const struct binder_handle_cookie *request) {
    BinderRef *ref = ref_find(tables, request->handle);
    Watch *watch = ref ? ref->death : NULL;
    if (!watch || watch->cookie != request->cookie)
        return;
    ref->death = NULL;
    watch->cleared = true;
    if (!work_is_queued(&watch->work))
        confirm_clearing(thread, watch);
}

void watch_confirm_death(ObjectTables *tables, Thread *thread, binder_uintptr_t cookie) {
    Watch *watch = take_read(&tables->read_deaths, cookie);
    if (watch && watch->cleared)
        confirm_clearing(thread, watch);
}

void watch_notice_freeze(BinderRef *ref) {
    Watch *watch = ref->freeze;
    const bool frozen = ref->owner->flags & PEER_FROZEN;
    if (!watch || (ref->flags & OBJECT_DEAD))
        return;
    watch->again |= watch->read && watch->frozen != frozen;
    watch->frozen = frozen;
    if (!work_is_queued(&watch->work))
        process_queue(ref->tables->threads, &watch->work);
}

int watch_request_freeze(ObjectTables *tables, const struct binder_handle_cookie *request) {
    BinderRef *ref = ref_find(tables, request->handle);
    if (!ref || ref->freeze)
        return -EINVAL;
    ref->freeze = watch_new(tables, WORK_FREEZE, request->cookie);
    watch_notice_freeze(ref);
    return ref->freeze ? 0 : -ENOMEM;
}

int watch_clear_freeze(ObjectTables *tables, const struct binder_handle_cookie *request) {
    BinderRef *ref = ref_find(tables, request->handle);
    Watch *watch = ref ? ref->freeze : NULL;
    if (!watch || watch->cookie != request->cookie)
        return -EINVAL;
    ref->freeze = NULL;
    watch->cleared = watch->confirming = true;
    watch->again = watch->read;
    if (!work_is_queued(&watch->work))
        process_queue(tables->threads, &watch->work);
    return 0;
}

int watch_confirm_freeze(ObjectTables *tables, binder_uintptr_t cookie) {
    Watch *watch = take_read(&tables->read_freezes, cookie);
    if (!watch)
        return -EINVAL;
    if (watch->again)
        process_queue(tables->threads, &watch->work);
    watch->again = false;
    return 0;
}

uint32_t watch_read(ObjectTables *tables, Watch *watch, AbiFrozenState *argument) {
    const bool is_death = watch->work.type == WORK_DEATH;
    *argument = (AbiFrozenState){.cookie = watch->cookie, .is_frozen = watch->frozen};
    if (watch->confirming) {
        watch_discard(tables, watch);
        return is_death ? BR_CLEAR_DEATH_NOTIFICATION_DONE : ABI_BR_CLEAR_FREEZE_NOTIFICATION_DONE;
    }
    watch->read = true;
    list_append(is_death ? &tables->read_deaths : &tables->read_freezes, &watch->work.entry);
    return is_death ? BR_DEAD_BINDER : ABI_BR_FROZEN_BINDER;
}
