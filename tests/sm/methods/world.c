#include "sm/methods/world.h"
#include "base/clock.h"
#include <assert.h>
#include <stdio.h>

Platform world;
const uint8_t world_token[BRIDGE_TOKEN_SIZE] = "thirty-two bytes of made-up luck";

bm_object *platform_hold(Platform *platform, uint32_t handle, Ref *ref) {
    if (handle >= WORLD_HANDLES)
        return NULL;
    bm_object *object = &platform->objects[handle];
    assert(!object->ref);
    object->ref = ref;
    return object;
}

void platform_release(bm_object *object, Ref *ref) {
    assert(object->ref == ref);
    object->ref = NULL;
}

int platform_send(Platform *platform, bm_object *object, uint32_t code, FlatWriter *request) {
    assert(object->ref && !request->error);
    if (object->send_status < 0) {
        flat_writer_deinit(request);
        return object->send_status;
    }
    SentCall *call = &platform->calls[platform->n_sent++ % WORLD_CALLS];
    flat_writer_deinit(&call->parcel);
    *call = (SentCall){(uint32_t)(object - platform->objects), code, *request};
    *request = (FlatWriter){0};
    return 0;
}

int platform_strong_count(UNUSED Platform *platform, bm_object *object) {
    object->times_owner_was_asked++;
    return object->strong_count;
}

int platform_count_holders(UNUSED Platform *platform, bm_object *object) {
    return object->strong_count;
}

/* This world has one manager, and so no journal. */
int platform_identify(UNUSED Platform *platform, UNUSED bm_object *object, UNUSED ObjectKey *key) {
    abort();
}

void platform_forget(UNUSED Platform *platform, UNUSED const ObjectKey *key) {
    abort();
}

int platform_recover(UNUSED Platform *platform, UNUSED ObjectKey *key, UNUSED uint32_t *handle) {
    abort();
}

bool platform_find_unclaimed(UNUSED Platform *platform, UNUSED uint32_t index, pid_t *pid,
                             uid_t *uid) {
    *pid = 0;
    *uid = 0;
    return false;
}

void platform_start_service(Platform *platform, const char *name) {
    platform->n_started++;
    snprintf(platform->started, sizeof platform->started, "%s", name);
}

uint64_t platform_wait(Platform *platform, uint64_t deadline) {
    platform->n_waits++;
    if (platform->meanwhile)
        platform->meanwhile();
    else
        platform->now = deadline;
    return platform->now;
}

int platform_get_interface_chain(Platform *platform, uint32_t handle, Buffer *chain) {
    const char *const *interfaces = handle < WORLD_HANDLES ? platform->objects[handle].chain : NULL;
    int r = interfaces ? 0 : BM_UNKNOWN_TRANSACTION;
    for (; r == 0 && *interfaces; interfaces++)
        r = buffer_append(chain, *interfaces, strlen(*interfaces) + 1);
    return r;
}

static const Process *find_process(pid_t pid) {
    const bool exists = pid > 0 && pid < WORLD_PROCESSES && !world.processes[pid].has_gone;
    return exists ? &world.processes[pid] : NULL;
}

int process_read_ancestry(pid_t pid, Ancestry *ancestry) {
    const Process *process = find_process(pid);
    if (process)
        *ancestry = process->ancestry;
    return process ? 0 : -ESRCH;
}

int process_read_groups(pid_t pid, UNUSED uid_t uid, Buffer *groups) {
    const Process *process = find_process(pid);
    return process ? buffer_append(groups, &process->group, sizeof process->group) : -ESRCH;
}

int process_read_label(pid_t pid, UNUSED uid_t uid, char label[LABEL_SIZE]) {
    const Process *process = find_process(pid);
    if (!process || !process->label)
        return -ENODATA;
    snprintf(label, LABEL_SIZE, "%s", process->label);
    return 0;
}

static Config *parse(const char *conf) {
    Config *config;
    ConfigError error;
    if (config_parse(&config, conf, strlen(conf), "/test.conf", "alpha", &error) < 0) {
        log_error("%s", error.text);
        abort();
    }
    return config;
}

void world_start(const char *conf) {
    world_start_in(DOMAIN_BINDER, conf);
}

void world_start_in(Domain domain, const char *conf) {
    memset(&world, 0, sizeof world);
    world.now = NS_PER_SECOND;
    world.config = parse(conf);
    for (size_t i = 0; i < WORLD_HANDLES; i++)
        world.objects[i].strong_count = 1;
    HandoffFacts facts = {.domain = domain, .node_uid = WORLD_NODE_UID, .node_gid = WORLD_NODE_GID};
    memcpy(facts.token, world_token, sizeof facts.token);
    const struct flat_binder_object self = {.hdr.type = BINDER_TYPE_BINDER,
                                            .binder = WORLD_SELF_POINTER};
    if (manager_init(&world.manager, &world, world.config, &facts, &self) < 0)
        abort();
}

void world_reload(const char *conf) {
    Config *config = parse(conf);
    manager_reload(&world.manager, config, world.now);
    config_free(world.config);
    world.config = config;
}

void world_stop(void) {
    manager_deinit(&world.manager);
    config_free(world.config);
    for (size_t i = 0; i < WORLD_HANDLES; i++)
        assert(!world.objects[i].ref);
    for (size_t i = 0; i < WORLD_CALLS; i++)
        flat_writer_deinit(&world.calls[i].parcel);
}

int world_call(Caller caller, uint32_t code, FlatReader request, FlatWriter *reply) {
    const int status = manager_serve(&world.manager, &caller, code, request, reply, world.now);
    caller_deinit(&caller);
    world_pass_time(0);
    return status;
}

void world_pass_time(uint64_t nanoseconds) {
    world.now += nanoseconds;
    world.deadline = manager_run(&world.manager, world.now);
}

void world_kill(uint32_t handle) {
    if (world.objects[handle].ref)
        ref_mark_dead(world.objects[handle].ref);
    world_pass_time(0);
}

const SentCall *world_take_call(void) {
    assert(world.n_sent - world.n_taken <= WORLD_CALLS);
    return world.n_taken < world.n_sent ? &world.calls[world.n_taken++ % WORLD_CALLS] : NULL;
}
