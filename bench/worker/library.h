/* The workers on libbindermesh. Both speak IEcho.aidl: one by generated code, and one by hand. */
#pragma once

#include "worker.h"
#include <bindermesh/bindermesh.h>

#define ECHO_LABEL "bench.sample"

bm_object *echo_new(bm_connection *connection);
void echo_call(bm_object *service, const Message *message);

void echo_check_reply(const Message *message, int64_t number, const char *label,
                      bm_byte_array payload);
