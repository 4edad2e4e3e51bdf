/*
 * Measures our side and its baselines in turns. All are started once and stay up, so each round
 * finds them warm; the order of turns reverses every round, so drift favours none.
 */
#include "case.h"

#include "base/clock.h"
#include "die.h"
#include "long-path.h"
#include "result.h"
#include "site.h"
#include <math.h>

enum {
    MAX_CLIENTS = 16,
    /* Clients begin together, once the last can have had its order. */
    HEAD_START_NS = 5 * NS_PER_MS,
};

typedef struct Tally {
    uint64_t calls;
    uint64_t wall_ns;
    uint64_t cpu_ns;
    Histogram times;
} Tally;

typedef struct Contender {
    const Side *side;
    Order order;
    Site site;
    Worker service;
    Worker clients[MAX_CLIENTS];
    size_t n_clients;
    Group group; /* the workers and all daemons */
    Tally total;
    double *scores; /* one for each round */
    double syscalls_per_call;
} Contender;

static const char *const baseline_workers[] = {
    [IPC_UNIX] = "bench/unix-worker",
    [IPC_TLS] = "bench/tls-worker",
    [IPC_DBUS] = "bench/dbus-worker",
    [IPC_GRPC] = "bench/grpc-worker",
};

static bool is_binder(Ipc ipc) {
    return !baseline_workers[ipc];
}

static void start_site(Site *site, const Comparison *comparison, const Side *side) {
    const Ipc ipc = side->ipc;
    site_init(site);
    site->transport = side->transport;
    site->worker = side->worker;
    site->on_long_path = comparison->on_long_path;
    if (is_binder(ipc)) {
        const size_t nodes = ipc == IPC_REMOTE || ipc == IPC_BESIDE_PEER ? 2 : 1;
        site_configure(site, nodes,
                       ipc == IPC_KERNEL || side->serves_on_kernel ? "kernel" : "userspace");
        site_start_nodes(site, nodes);
    } else if (ipc == IPC_TLS || ipc == IPC_GRPC) {
        site_issue_certificates(site, 1);
    } else if (ipc == IPC_DBUS) {
        site_start_bus(site);
    }
}

static Worker start_worker(Contender *contender, size_t node) {
    char path[PATH_MAX];
    const Ipc ipc = contender->side->ipc;
    const Worker worker =
        is_binder(ipc)
            ? site_start_worker(&contender->site, node)
            : worker_start((const char *[]){process_locate(path, baseline_workers[ipc]), NULL});
    group_add(&contender->group, worker.pid);
    return worker;
}

static void contender_init(Contender *contender, const Comparison *comparison, const Side *side,
                           const Settings *settings) {
    Order *order = &contender->order;
    contender->side = side;
    start_site(&contender->site, comparison, side);
    *order =
        (Order){.operation = OP_SERVE,
                .size = comparison->size,
                .count = MAX(side->names, 1),
                .interval = comparison->interval,
                .threads = side->threads,
                .oneway = comparison->operation == OP_ONEWAY || comparison->operation == OP_STREAM};
    order->file_size = (uint64_t)MIN(comparison->file_mib, settings->quick ? 1 : UINT32_MAX) << 20;
    if (order->file_size > 0 && !is_binder(side->ipc))
        order->size = MESSAGE_MAX;
    memcpy(order->folder, contender->site.folder, sizeof(order->folder));
    contender->service = start_worker(contender, 0);
    order->port = worker_ask(&contender->service, order)->port;
    if (comparison->on_long_path && !is_binder(side->ipc))
        order->port = long_path_open("127.0.0.1", order->port);

    order->operation = OP_CONNECT;
    contender->site.intercepts = side->is_intercepted;
    contender->n_clients = MAX(comparison->clients, 1);
    for (size_t i = 0; i < contender->n_clients; i++) {
        contender->clients[i] = start_worker(contender, side->ipc == IPC_REMOTE ? 1 : 0);
        worker_ask(&contender->clients[i], order);
    }
    site_add_daemons(&contender->site, &contender->group);
    const bool lacks_objects = comparison->operation == OP_LEND && !is_binder(side->ipc);
    order->operation = lacks_objects ? OP_ECHO : comparison->operation;
    if (order->operation == OP_HEAP && !is_binder(side->ipc))
        order->operation = OP_FILE;
}

static void contender_deinit(Contender *contender) {
    for (size_t i = 0; i < contender->n_clients; i++)
        worker_stop(&contender->clients[i]);
    worker_stop(&contender->service);
    site_deinit(&contender->site);
    group_deinit(&contender->group);
    free(contender->scores);
}

static void take_turn(Contender *contender, const Settings *settings, Tally *tally) {
    Order *order = &contender->order;
    *tally = (Tally){0};
    const uint64_t cpu_before = group_cpu_ns(&contender->group);
    order->start = clock_now() + HEAD_START_NS;
    order->end = order->start + (uint64_t)(settings->seconds * NS_PER_SECOND);
    for (size_t i = 0; i < contender->n_clients; i++)
        worker_send(&contender->clients[i], order);
    for (size_t i = 0; i < contender->n_clients; i++) {
        const Outcome *outcome = worker_receive(&contender->clients[i]);
        tally->calls += outcome->calls;
        tally->wall_ns = MAX(tally->wall_ns, outcome->finished - order->start);
        histogram_merge(&tally->times, &outcome->times);
    }
    sleep(contender->side->rest_seconds);
    tally->cpu_ns = group_cpu_ns(&contender->group) - cpu_before;
}

static void tally_merge(Tally *into, const Tally *from) {
    into->calls += from->calls;
    into->wall_ns += from->wall_ns;
    into->cpu_ns += from->cpu_ns;
    histogram_merge(&into->times, &from->times);
}

static double tally_rate(const Tally *tally) {
    return (double)tally->calls * NS_PER_SECOND / (double)tally->wall_ns;
}

static double tally_cpu_us(const Tally *tally) {
    return (double)tally->cpu_ns / NS_PER_US / (double)tally->calls;
}

/* More is better. */
static double tally_score(const Tally *tally, Goal goal) {
    return goal == GOAL_RATE ? tally_rate(tally) : 1 / histogram_percentile(&tally->times, 50);
}

static double ratio_of(Goal goal, double ours, double baseline) {
    return goal == GOAL_TIME ? baseline / ours : ours / baseline;
}

/* In a turn of its own, since counting slows what it counts. */
static double count_syscalls(Contender *contender, const Settings *settings) {
    SyscallCounter counter;
    Tally tally;
    if (!syscall_counter_start(&counter, &contender->group))
        return NAN;
    take_turn(contender, settings, &tally);
    return (double)syscall_counter_stop(&counter) / (double)tally.calls;
}

static void compete(Contender *contenders, size_t count, Goal goal, const Settings *settings) {
    Tally tally;
    for (size_t i = 0; i < count; i++) {
        contenders[i].scores = must_allocate(settings->rounds, sizeof(double));
        take_turn(&contenders[i], settings, &tally); /* to warm up */
    }
    for (unsigned round = 0; round < settings->rounds; round++) {
        for (size_t i = 0; i < count; i++) {
            Contender *contender = &contenders[round % 2 ? count - 1 - i : i];
            take_turn(contender, settings, &tally);
            contender->scores[round] = tally_score(&tally, goal);
            tally_merge(&contender->total, &tally);
        }
    }
    for (size_t i = 0; i < count; i++)
        contenders[i].syscalls_per_call = count_syscalls(&contenders[i], settings);
}

static json_t *describe(const Contender *contender) {
    const Tally *total = &contender->total;
    // clang-format off
    return json_pack("{ss sI so so so so so}",
        "name", contender->side->label,
        "calls", (json_int_t)total->calls,
        "p50_us", result_number(histogram_percentile(&total->times, 50) / NS_PER_US),
        "p99_us", result_number(histogram_percentile(&total->times, 99) / NS_PER_US),
        "cpu_us_per_call", result_number(tally_cpu_us(total)),
        "syscalls_per_call", result_number(contender->syscalls_per_call),
        "calls_per_second", result_number(tally_rate(total)));
    // clang-format on
}

static void add_ratio(json_t *result, const Comparison *comparison, const Contender *ours,
                      const Contender *baseline, unsigned rounds) {
    static const char *const units[] = {[GOAL_FASTER] = "times faster",
                                        [GOAL_TIME] = "times the time",
                                        [GOAL_RATE] = "times the rate"};
    const Goal goal = comparison->goal;
    const double ratio =
        ratio_of(goal, tally_score(&ours->total, goal), tally_score(&baseline->total, goal));
    json_t *figure = result_add(result, "ratio", ratio, units[goal]);
    (goal == GOAL_TIME ? figure_at_most : figure_at_least)(figure, comparison->target);

    double lowest = INFINITY, highest = 0;
    for (unsigned round = 0; round < rounds; round++) {
        const double of_round = ratio_of(goal, ours->scores[round], baseline->scores[round]);
        lowest = fmin(lowest, of_round);
        highest = fmax(highest, of_round);
    }
    json_object_set_new(figure, "lowest", result_number(lowest));
    json_object_set_new(figure, "highest", result_number(highest));
}

static void judge(json_t *result, const Comparison *comparison, const Contender *contenders,
                  size_t count, unsigned rounds) {
    const Contender *ours = &contenders[0], *best = &contenders[1];
    json_t *sides = json_array();
    for (size_t i = 0; i < count; i++) {
        json_array_append_new(sides, describe(&contenders[i]));
        if (i > 1 && tally_score(&contenders[i].total, comparison->goal) >
                         tally_score(&best->total, comparison->goal))
            best = &contenders[i];
    }
    json_object_set_new(result, "sides", sides);
    json_object_set_new(result, "baseline", json_string(best->side->label));
    add_ratio(result, comparison, ours, best, rounds);
    if (comparison->max_syscalls > 0)
        figure_at_most(result_add(result, "system calls", ours->syscalls_per_call, "per call"),
                       comparison->max_syscalls);
    if (comparison->max_cpu_ratio > 0)
        figure_at_most(result_add(result, "CPU",
                                  tally_cpu_us(&ours->total) / tally_cpu_us(&best->total),
                                  "times the baseline's"),
                       comparison->max_cpu_ratio);
}

/* What this kind of IPC needs and does not have here, or NULL. */
static const char *find_lack(Ipc ipc) {
    char path[PATH_MAX];
    const char *const probe[] = {"sh", "-c", "command -v dbus-daemon >/dev/null", NULL};
    const bool is_built =
        is_binder(ipc) || access(process_locate(path, baseline_workers[ipc]), X_OK) == 0;
    if (ipc == IPC_DBUS && !(is_built && process_wait(process_start(probe, (int[]){-1, -1, -1}))))
        return "it needs the packages dbus-daemon and libsystemd-dev";
    return ipc == IPC_GRPC && !is_built ? "it needs the package libgrpc-dev" : NULL;
}

void measure_comparison(const Case *self, const Settings *settings, json_t *result) {
    const Comparison *comparison = &self->comparison;
    const char *lack = find_lack(comparison->sides[1].ipc);
    if (lack) {
        json_object_set_new(result, "skipped", json_string(lack));
        return;
    }
    if (comparison->pinned)
        process_pin();
    AUTO_FREE Contender *contenders = must_allocate(MAX_SIDES, sizeof(*contenders));
    const size_t count = comparison->sides[2].ipc == IPC_NONE ? 2 : MAX_SIDES;
    for (size_t i = 0; i < count; i++)
        contender_init(&contenders[i], comparison, &comparison->sides[i], settings);
    compete(contenders, count, comparison->goal, settings);
    judge(result, comparison, contenders, count, settings->rounds);
    for (size_t i = 0; i < count; i++)
        contender_deinit(&contenders[i]);
}
