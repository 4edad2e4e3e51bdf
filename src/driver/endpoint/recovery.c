#include "driver/endpoint/recovery.h"
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/objects/object-delivery.h"
#include <errno.h>

int endpoint_claim_names(Endpoint *endpoint, const uint8_t token[BRIDGE_TOKEN_SIZE]) {
    const int cancel_state = endpoint_enter(endpoint);
    const int r = broker_request(&endpoint->broker, REQUEST_CLAIM_NAMES, (Request){0}, token,
                                 BRIDGE_TOKEN_SIZE, NULL);
    endpoint_leave(endpoint, cancel_state);
    return r;
}

static ObjectKey key_of(const Answer *answer) {
    return (ObjectKey){.open = answer->node.proc,
                       .serial = answer->node.serial,
                       .flags = answer->a,
                       .rejoins = answer->b,
                       .pid = answer->report.pid};
}

int endpoint_identify(Endpoint *endpoint, uint32_t handle, ObjectKey *key) {
    Answer answer = {0};
    const int cancel_state = endpoint_enter(endpoint);
    const BinderRef *ref = ref_find(&endpoint->tables, handle);
    const int r = ref ? broker_request(&endpoint->broker, REQUEST_IDENTIFY,
                                       (Request){.node = ref->node}, NULL, 0, &answer)
                      : -EINVAL;
    endpoint_leave(endpoint, cancel_state);
    if (r == 0)
        *key = key_of(&answer);
    return r;
}

int endpoint_recover(Endpoint *endpoint, ObjectKey *key, uint32_t *handle) {
    Answer answer = {0};
    const int cancel_state = endpoint_enter(endpoint);
    const uint32_t ticket = ++endpoint->broker.last_id;
    const Request request = {.node = {key->open, key->serial}, .a = key->flags, .b = ticket};
    const int r = broker_request(&endpoint->broker, REQUEST_RECOVER, request, NULL, 0, &answer);
    *handle = delivery_keep_counts(&endpoint->tables, ticket);
    endpoint_leave(endpoint, cancel_state);
    if (r < 0)
        return r;
    *key = key_of(&answer);
    return *handle != 0 ? 0 : -ENOMEM;
}

int endpoint_find_unclaimed(Endpoint *endpoint, uint32_t index, pid_t *pid, uid_t *uid) {
    Answer answer = {0};
    const int cancel_state = endpoint_enter(endpoint);
    const int r = broker_request(&endpoint->broker, REQUEST_FIND_UNCLAIMED, (Request){.a = index},
                                 NULL, 0, &answer);
    endpoint_leave(endpoint, cancel_state);
    *pid = answer.report.pid;
    *uid = answer.a;
    return r;
}

void endpoint_keep_handles(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    endpoint->broker.closing = true;
    endpoint_leave(endpoint, cancel_state);
}
