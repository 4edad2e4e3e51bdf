/* Requests to the broker. */
#pragma once

#include "driver/endpoint/core.h"

/* Never waits. If the broker has gone, so has all that the request was about. */
void ask_tell(Endpoint *endpoint, RequestType type, Request request, const void *tail, size_t size);

/* Whether the broker is so far behind that nothing should be sent which others can provoke. */
bool ask_is_backed_up(const Endpoint *endpoint);

/* Waits. Returns the answer's error; -ECONNREFUSED if the broker has gone. `answer` may be NULL. */
int ask(Endpoint *endpoint, RequestType type, Request request, const void *tail, size_t size,
        Answer *answer);

void ask_take_answer(Endpoint *endpoint, const Answer *answer);
void ask_fail_all(Endpoint *endpoint);
