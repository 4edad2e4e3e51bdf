/* Requests to the broker. */
#pragma once

#include "driver/endpoint/core.h"

/* Never waits. If the broker has gone, so has all that the request was about. */
void broker_notify(Endpoint *endpoint, RequestType type, Request request, const void *tail,
                   size_t size);

/* Whether the broker is so far behind that nothing should be sent which others can provoke. */
bool broker_is_backed_up(const Endpoint *endpoint);

/* Waits. Returns the answer's error; -ECONNREFUSED if the broker has gone. `answer` may be NULL. */
int broker_request(Endpoint *endpoint, RequestType type, Request request, const void *tail,
                   size_t size, Answer *answer);

void broker_request_take_answer(Endpoint *endpoint, const Answer *answer);
void broker_request_fail_all(Endpoint *endpoint);
