/* Takes orders, and times every kind of IPC with the same loop. */
#include "worker.h"

#include "base/clock.h"
#include <inttypes.h>
#include <pthread.h>
#include <sys/socket.h>

enum {
    /* A oneway call can cost little more than reading the clock. */
    ONEWAY_CALLS_PER_CLOCK = 64
};

static _Alignas(64) uint8_t payload[MESSAGE_MAX];
static uint64_t sent;

void message_check_reply(const Message *message, const void *reply, size_t size) {
    if (size != message->size || memcmp(reply, message->bytes, size) != 0)
        die("call %" PRIu64 " of %zu bytes got a wrong reply of %zu", message->number,
            message->size, size);
}

uint64_t message_count_arrival(const void *bytes, uint64_t arrived) {
    uint64_t number;
    memcpy(&number, bytes, sizeof(number));
    if (number != arrived)
        die("oneway call %" PRIu64 " arrived in the place of %" PRIu64, number, arrived);
    return number + 1;
}

void thread_run_detached(void *(*body)(void *), void *argument) {
    pthread_t thread;
    must(-pthread_create(&thread, NULL, body, argument), "start a thread");
    pthread_detach(thread);
}

/* Differs between processes, so that a reply that reaches the wrong one is noticed. */
static void payload_fill(void) {
    uint32_t state = (uint32_t)getpid();
    for (size_t i = 0; i < sizeof(payload); i++) {
        state = state * 1664525 + 1013904223;
        payload[i] = (uint8_t)(state >> 24);
    }
}

static Message message_next(const Order *order) {
    const uint64_t number = sent++;
    memcpy(payload, &number, sizeof(number));
    memcpy(payload + order->size - sizeof(number), &number, sizeof(number));
    return (Message){.bytes = payload, .size = order->size, .number = number};
}

static uint64_t sleep_until(uint64_t time) {
    const struct timespec until = {(time_t)(time / NS_PER_SECOND), (long)(time % NS_PER_SECOND)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
    return clock_now();
}

static bool is_finished(const Order *order, uint64_t calls, uint64_t now) {
    return order->max_calls ? calls >= order->max_calls : now >= order->end;
}

static void repeat(const Action *action, const Order *order, Outcome *outcome) {
    const bool timed = order->operation != OP_ONEWAY && order->operation != OP_STREAM;
    uint64_t now = sleep_until(order->start);
    do {
        const uint64_t began = now;
        const Message message = message_next(order);
        action->step(order, &message);
        outcome->calls++;
        if (order->operation != OP_ONEWAY || outcome->calls % ONEWAY_CALLS_PER_CLOCK == 0)
            now = clock_now();
        if (timed)
            histogram_add(&outcome->times, now - began);
        /* From this call's start: catching up after a stall would mean calls back to back. */
        if (order->interval)
            now = sleep_until(began + order->interval);
    } while (!is_finished(order, outcome->calls, now));
    if (action->settle)
        action->settle(outcome, sent);
}

static void obey(const Order *order, Outcome *outcome) {
    const Action *action = &transport[order->operation];
    if (action->once)
        action->once(order, outcome);
    else if (action->step)
        repeat(action, order, outcome);
    else
        die("this worker has no operation %d", order->operation);
    outcome->finished = clock_now();
}

int main(void) {
    static Order order;
    static Outcome outcome;
    log_set_name(program_invocation_short_name);
    payload_fill();
    while (recv(STDIN_FILENO, &order, sizeof(order), 0) == sizeof(order)) {
        memset(&outcome, 0, sizeof(outcome));
        obey(&order, &outcome);
        must_libc(send(STDIN_FILENO, &outcome, sizeof(outcome), MSG_NOSIGNAL), "report");
    }
    /* Serving threads are still at work, so no exit handler may run. */
    _exit(EXIT_SUCCESS);
}
