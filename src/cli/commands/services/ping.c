#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"

typedef struct Plan {
    uint32_t count;
    uint64_t interval;
    uint64_t timeout;
} Plan;

static int compare_times(const void *a, const void *b) {
    const uint64_t left = *(const uint64_t *)a;
    const uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

static ExitStatus summarise(const Invocation *invocation, uint64_t *times, uint32_t count) {
    qsort(times, count, sizeof *times, compare_times);
    const char *name = invocation->argv[0];
    const uint64_t least = times[0];
    const uint64_t median = times[(count - 1) / 2];
    const uint64_t most = times[count - 1];
    if (invocation->json)
        return command_print_json(json_pack(
            "{so sI sI sI sI}", "name", json_of_text(name), "count", (json_int_t)count, "min_ns",
            (json_int_t)least, "median_ns", (json_int_t)median, "max_ns", (json_int_t)most));
    output_line("%s: %u answered, min %s, median %s, max %s", name, count,
                format_duration(least).text, format_duration(median).text,
                format_duration(most).text);
    return EXIT_DONE;
}

static ExitStatus ping(const Node *node, bm_object *service, const Plan *plan) {
    const char *name = node->invocation->argv[0];
    CLEANUP(buffer_deinit) Buffer times = {0};
    const ShortText timeout = format_duration(plan->timeout);
    uint32_t i = 0;
    do {
        if (i > 0 && plan->interval > 0)
            sleep_until(clock_now() + plan->interval);
        watchdog_arm(plan->timeout, "%s: no answer within %s", name, timeout.text);
        const uint64_t start = clock_now();
        const int r = bm_ping(service);
        const uint64_t taken = clock_now() - start;
        watchdog_disarm();
        if (r < 0)
            return node_call_failed(name);
        if (buffer_append(&times, &taken, sizeof taken) < 0)
            return command_failed("out of memory");
        if (!node->invocation->json) {
            output_line("%s: ping %u: %s", name, i + 1, format_duration(taken).text);
            fflush(stdout);
        }
    } while (++i < plan->count);
    return summarise(node->invocation, (uint64_t *)times.data, plan->count);
}

static ExitStatus run_ping(const Invocation *invocation) {
    Plan plan = {.count = 5, .timeout = 10 * NS_PER_SECOND};
    if (invocation_count(invocation, "count", &plan.count) != EXIT_DONE ||
        invocation_seconds(invocation, "interval", &plan.interval) != EXIT_DONE ||
        invocation_seconds(invocation, "timeout", &plan.timeout) != EXIT_DONE)
        return EXIT_USAGE;
    AUTO_NODE Node node = {0};
    AUTO_OBJECT bm_object *service = NULL;
    const ExitStatus status = node_open_service(&node, invocation, &service);
    return status == EXIT_DONE ? ping(&node, service, &plan) : status;
}

const Command command_ping = {
    .name = "ping",
    .arguments = "[--count N] [--interval SECONDS] [--timeout SECONDS] NAME",
    .summary = "Measure how long an empty call to a service takes",
    .details = "The time of the first call includes connecting to the service's process.",
    .example = "bindermesh ping --count 100 demo.echo",
    .options = {{"count", "N", "the number of calls (default: 5)"},
                {"interval", "SECONDS", "the pause between calls (default: none)"},
                {"timeout", "SECONDS", "fail if a call takes this long (default: 10)"}},
    .min_arguments = 1,
    .max_arguments = 1,
    .reports = true,
    .run = run_ping,
};
