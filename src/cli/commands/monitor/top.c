#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/load.h"
#include "cli/query/services.h"
#include <string.h>
#include <sys/ioctl.h>

typedef struct Sample {
    json_t *services;
    uint64_t time;
} Sample;

static void sample_deinit(Sample *sample) {
    json_decref(sample->services);
}

static int take_sample(const Node *node, Sample *sample) {
    node_expect_manager();
    const int r = services_list(node->connection, &sample->services);
    watchdog_disarm();
    sample->time = clock_now();
    return r < 0 ? r : load_measure(node, sample->services);
}

static int64_t total_of(const json_t *service) {
    return member_number(service, "calls") + member_number(service, "oneway_calls");
}

/* A service gets a rate if it was measured both times, and has not been replaced between. */
static void add_rates(const Sample *before, const Sample *now) {
    json_auto_t *earlier = json_object();
    char address[SERVICE_ADDRESS_SIZE];
    size_t index;
    json_t *service;
    json_array_foreach (before->services, index, service) {
        json_object_set(earlier, service_address(address, service), service);
    }
    const double seconds = (double)(now->time - before->time) / (double)NS_PER_SECOND;
    json_array_foreach (now->services, index, service) {
        const json_t *then = json_object_get(earlier, service_address(address, service));
        const int64_t calls = total_of(service) - total_of(then);
        if (json_object_get(then, "calls") && json_object_get(service, "calls") && calls >= 0 &&
            member_number(then, "pid") == member_number(service, "pid"))
            json_object_set_new(service, "calls_per_second", json_real((double)calls / seconds));
    }
}

static double rate_of(const json_t *service) {
    return json_number_value(json_object_get(service, "calls_per_second"));
}

static int compare_busiest_first(const void *a, const void *b) {
    const json_t *left = *(const json_t *const *)a;
    const json_t *right = *(const json_t *const *)b;
    if (rate_of(left) != rate_of(right))
        return rate_of(left) < rate_of(right) ? 1 : -1;
    return strcmp(member_text(left, "name", ""), member_text(right, "name", ""));
}

static void add_number(json_t *table, const json_t *service, const char *key) {
    const json_t *number = json_object_get(service, key);
    if (json_is_number(number))
        table_add_cell(table, COLOUR_NONE, "%.0f", json_number_value(number));
    else
        table_add_cell(table, COLOUR_NONE, "-");
}

static size_t rows_that_fit(void) {
    struct winsize size = {0};
    const bool known = output_is_terminal() && ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0;
    return known && size.ws_row > 3 ? size.ws_row - 3U : SIZE_MAX;
}

static ExitStatus print_services(const json_t *services) {
    static const char *const numbers[] = {"pid", "calls_per_second", "calls", "oneway_calls",
                                          "pending"};
    const size_t count = json_array_size(services);
    AUTO_FREE const json_t **order = calloc(count + 1, sizeof(json_t *));
    if (!order)
        return command_failed("out of memory");
    for (size_t i = 0; i < count; i++)
        order[i] = json_array_get(services, i);
    qsort(order, count, sizeof(json_t *), compare_busiest_first);

    json_t *table = table_new("SERVICE NODE PID CALLS/S CALLS ONEWAY PENDING");
    const size_t shown = MIN(count, rows_that_fit());
    for (size_t i = 0; i < shown; i++) {
        table_add_row(table);
        table_add_cell(table, COLOUR_NONE, "%s", member_text(order[i], "name", ""));
        table_add_cell(table, COLOUR_NONE, "%s", member_text(order[i], "node", "-"));
        for (size_t column = 0; column < ARRAY_SIZE(numbers); column++)
            add_number(table, order[i], numbers[column]);
    }
    fputs(output_is_terminal() ? "\033[H\033[J" : "", stdout);
    output_line("%s, %zu services", format_time(time(NULL)).text, count);
    table_print(table);
    return EXIT_DONE;
}

static ExitStatus show_frames(const Node *node, uint64_t interval, uint32_t count) {
    CLEANUP(sample_deinit) Sample before = {0};
    if (take_sample(node, &before) < 0)
        return command_failed("%s", error_message());
    ExitStatus status = EXIT_DONE;
    for (uint32_t frame = 0; status == EXIT_DONE && (count == 0 || frame < count); frame++) {
        sleep_until(before.time + interval);
        CLEANUP(sample_deinit) Sample now = {0};
        if (take_sample(node, &now) < 0)
            return command_failed("%s", error_message());
        add_rates(&before, &now);
        status = node->invocation->json
                     ? command_print_json(json_pack("{sI sO}", "time", (json_int_t)time(NULL),
                                                    "services", now.services))
                     : print_services(now.services);
        if (fflush(stdout) != 0)
            break;
        sample_deinit(&before);
        before = (Sample){json_incref(now.services), now.time};
    }
    return status;
}

static ExitStatus run_top(const Invocation *invocation) {
    uint64_t interval = NS_PER_SECOND;
    uint32_t count = isatty(STDOUT_FILENO) ? 0 : 1;
    if (invocation_seconds(invocation, "interval", &interval) != EXIT_DONE ||
        invocation_count(invocation, "count", &count) != EXIT_DONE)
        return EXIT_USAGE;
    AUTO_NODE Node node = {0};
    const ExitStatus status = node_open(&node, invocation);
    return status == EXIT_DONE ? show_frames(&node, MAX(interval, 10 * NS_PER_MS), count) : status;
}

const Command command_top = {
    .name = "top",
    .arguments = "[--interval SECONDS] [--count N]",
    .summary = "Show how many calls each service is getting, busiest first",
    .details = "For a service on another node, only the calls from this host are counted. With\n"
               "the kernel's driver, the command needs root, shows only local services, and\n"
               "counts all calls to a service's process.",
    .example = "bindermesh top --interval 0.5",
    .options = {{"interval", "SECONDS", "the time between updates (default: 1)"},
                {"count", "N", "stop after N updates (default: 1 if not a terminal)"}},
    .reports = true,
    .run = run_top,
};
