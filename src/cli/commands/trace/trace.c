#include "aidl/json/json.h"
#include "base/json.h"
#include "base/log.h"
#include "cli/commands/commands.h"
#include "cli/commands/trace/describe.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include <poll.h>
#include <signal.h>

enum {
    INTERVAL_MS = 25
};

static volatile sig_atomic_t is_interrupted;

static void on_signal(UNUSED int signal_number) {
    is_interrupted = 1;
}

static void print_value(const char *before, const json_t *value, bool ascii) {
    AUTO_FREE char *text = aidl_json_text(value, ascii);
    printf("%s%s", before, text ? text : "null");
}

static void print_time(const json_t *line) {
    const int64_t us = (int64_t)(json_real_value(json_object_get(line, "time")) * 1e6 + 0.5);
    const time_t seconds = (time_t)(us / 1000000);
    struct tm local = {0};
    localtime_r(&seconds, &local);
    printf("%02d:%02d:%02d.%06d", local.tm_hour, local.tm_min, local.tm_sec, (int)(us % 1000000));
}

static void print_parties(const json_t *line) {
    const json_t *caller = json_object_get(line, "caller");
    if (json_is_true(json_object_get(caller, "remote")))
        output_text(COLOUR_NONE, " @%s", member_text(caller, "node", "remote"));
    else
        output_text(COLOUR_NONE, " %s[%" PRId64 "]", member_text(caller, "program", ""),
                    member_number(caller, "pid"));
    printf(" uid %" PRId64 " -> ", member_number(caller, "uid"));
    if (member_text(line, "service", NULL))
        output_text(COLOUR_BOLD, "%s", member_text(line, "service", ""));
    else
        output_text(COLOUR_NONE, "%s#%s", member_text(line, "interface", "object"),
                    member_text(line, "object", ""));
    const bool is_remote = json_is_true(json_object_get(line, "remote"));
    output_text(COLOUR_NONE, "@%s", member_text(line, "node", is_remote ? "remote" : "local"));
}

static void print_outcome(const json_t *line) {
    const bool is_good = member_is(line, "outcome", "ok") || member_is(line, "outcome", "sent") ||
                         member_is(line, "outcome", "replied");
    const json_t *results = json_object_get(line, "results");
    const json_t *exception = json_object_get(line, "exception");
    output_text(is_good ? COLOUR_GREEN : COLOUR_RED, " %s", member_text(line, "outcome", ""));
    if (member_text(line, "error", NULL))
        output_text(COLOUR_RED, " (%s)", member_text(line, "error", ""));
    if (json_is_object(exception))
        print_value(" ", exception, false);
    if (json_object_size(results) > 0)
        print_value(" ",
                    json_object_get(results, "out") ? results : json_object_get(results, "result"),
                    false);
}

static void print_call(const json_t *line) {
    const json_t *arguments = json_object_get(line, "arguments");
    print_time(line);
    print_parties(line);
    if (member_text(line, "method", NULL))
        output_text(COLOUR_BOLD, " %s", member_text(line, "method", ""));
    else
        printf(" %" PRId64, member_number(line, "code"));
    if (json_object_size(arguments) > 0)
        print_value(" ", arguments, false);
    printf(", %s", format_bytes((uint64_t)member_number(line, "size")).text);
    if (!json_is_true(json_object_get(line, "oneway")))
        printf(", %s", format_duration((uint64_t)member_number(line, "duration_ns")).text);
    putchar(':');
    print_outcome(line);
    putchar('\n');
}

static void show_losses(const Invocation *invocation, const TraceBatch *batch) {
    if (batch->lost_calls == 0 && batch->missed_processes == 0)
        return;
    if (invocation->json) {
        command_print_json(json_pack("{ss sI sI}", "kind", "lost", "calls",
                                     (json_int_t)batch->lost_calls, "processes",
                                     (json_int_t)batch->missed_processes));
        return;
    }
    if (batch->lost_calls > 0)
        output_line("lost %" PRIu64 " calls: they came faster than they were read",
                    batch->lost_calls);
    if (batch->missed_processes > 0)
        output_line("lost calls of %" PRIu64 " processes, which could not be traced in time",
                    batch->missed_processes);
}

static int compare_ends(const void *left, const void *right) {
    const TracedCall *a = &(*(const CollectedCall *const *)left)->call;
    const TracedCall *b = &(*(const CollectedCall *const *)right)->call;
    return (a->time + a->duration > b->time + b->duration) -
           (a->time + a->duration < b->time + b->duration);
}

/* Releases the batch's calls. */
static void show_batch(Describer *describer, TraceBatch *batch) {
    CLEANUP(buffer_deinit) Buffer order = {0};
    for (size_t at = 0; at < batch->calls.size;) {
        const CollectedCall *call = (const CollectedCall *)(batch->calls.data + at);
        batch->lost_calls += buffer_append(&order, &call, sizeof(const CollectedCall *)) < 0;
        at += collected_call_size(call);
    }
    const CollectedCall **calls = (const CollectedCall **)order.data;
    const size_t count = order.size / sizeof(const CollectedCall *);
    if (count > 0)
        qsort(calls, count, sizeof(const CollectedCall *), compare_ends);
    describer->names->has_listed = false;
    for (size_t i = 0; i < count && !ferror(stdout); i++) {
        json_auto_t *line = describe_call(describer, calls[i]);
        if (line && describer->invocation->json) {
            print_value("", line, true);
            putchar('\n');
        } else if (line) {
            print_call(line);
        }
    }
    show_losses(describer->invocation, batch);
    buffer_deinit(&batch->calls);
}

static void announce(const Invocation *invocation, TraceNames *names) {
    for (char *const *pattern = invocation->argv; *pattern; pattern++)
        if (!trace_names_match_any(names, *pattern))
            log_warning("you can find no service \"%s\" now; it is traced once it comes", *pattern);
    log_info("tracing; Ctrl-C ends it");
}

static ExitStatus follow(Describer *describer, Collector *collector) {
    /* The first signal lets the calls that are left be shown, and a second one does not. */
    const struct sigaction action = {.sa_handler = on_signal,
                                     .sa_flags = SA_RESTART | SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    TraceBatch batch = {0};
    while (!is_interrupted && !batch.has_ended && fflush(stdout) == 0 && !ferror(stdout)) {
        const bool was_ready = batch.is_ready;
        poll(NULL, 0, INTERVAL_MS);
        batch = collector_take(collector);
        if (batch.is_ready && !was_ready)
            announce(describer->invocation, describer->names);
        show_batch(describer, &batch);
    }
    collector_stop(collector);
    batch = collector_take(collector);
    show_batch(describer, &batch);
    fflush(stdout);
    return batch.has_ended ? command_failed("the node's broker has stopped, and with it the trace")
                           : EXIT_DONE;
}

static ExitStatus start(Collector *collector, const Node *node) {
    const DeviceAddress *address = connection_address(node->connection);
    node_expect_broker();
    const int r = collector_start(collector, address->path, address->domain);
    watchdog_disarm();
    if (r == -EBUSY)
        return command_failed("too many traces are running on this node; end one of them");
    char explanation[DEVICE_EXPLANATION_SIZE];
    return r < 0 ? command_failed("%s", device_explain(explanation, address, r)) : EXIT_DONE;
}

static ExitStatus run_trace(const Invocation *invocation) {
    CLEANUP(trace_names_deinit) TraceNames names = {0};
    AUTO_NODE Node node = {0};
    ExitStatus status = interface_check_options(invocation) ?: node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    if (connection_address(node.connection)->kernel)
        return command_failed(
            "this node uses the kernel's driver, which does not let bindermesh follow calls; "
            "`bindermesh debug transaction_log` shows the latest ones, and the kernel's own binder "
            "trace events show them all, without arguments");
    watchdog_disarm();
    bm_set_timeout(node.connection, (int)(DAEMON_TIMEOUT / NS_PER_MS));
    if (trace_names_init(&names, node.connection, invocation->argv) < 0)
        return command_failed("cannot list the services: %s", error_message());
    Collector collector;
    CLEANUP(describer_deinit) Describer describer = {.invocation = invocation, .names = &names};
    status = start(&collector, &node);
    return status == EXIT_DONE ? follow(&describer, &collector) : status;
}

const Command command_trace = {
    .name = "trace",
    .arguments = "[NAME]...",
    .summary = "Show calls as they happen",
    .details = "Prints a line when a call that this node's programs make or serve ends. The\n"
               "line has the time, the caller, the service and its node, the method and its\n"
               "arguments, the size, the duration and the outcome. If you give NAMEs, only the\n"
               "calls to those services are shown. A NAME may be NAME@NODE or contain a *.\n"
               "\n"
               "Root and the daemons' user see every call. Other users see the calls that their\n"
               "own processes make or serve. If calls come faster than you read the output, the\n"
               "command skips some and says how many. Tracing does not work on the kernel's\n"
               "binder driver.",
    .example = "bindermesh trace\n"
               "bindermesh trace --json --aidl src/aidl 'demo.*'",
    .options = {AIDL_OPTION},
    .max_arguments = COMMAND_ANY_NUMBER,
    .reports = true,
    .run = run_trace,
};
