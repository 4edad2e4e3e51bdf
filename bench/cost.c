/* What a node and its links cost while nothing happens. */
#include "case.h"

#include "base/clock.h"
#include "die.h"
#include "result.h"
#include "site.h"

enum {
    PROCESSES = 500,
    USUAL_FILE_LIMIT = 1024,
    BUSY_CALLS = 16, /* of the largest message: more than any ring holds */
};

static const Order serve = {.operation = OP_SERVE, .count = 1};
static const Order connect_order = {.operation = OP_CONNECT};

void measure_idle(UNUSED const Case *self, const Settings *settings, json_t *result) {
    Site site;
    site_init_with_nodes(&site, 2);
    Worker workers[] = {site_start_worker(&site, 0), site_start_worker(&site, 0),
                        site_start_worker(&site, 1)};
    AUTO_GROUP Group node = {0}, programs = {0};
    worker_ask(&workers[0], &serve);
    for (size_t i = 1; i < ARRAY_SIZE(workers); i++) {
        worker_ask(&workers[i], &connect_order);
        worker_ask(&workers[i], &(Order){.operation = OP_ECHO, .size = 64, .max_calls = 100});
    }
    group_add_family(&node, site.daemons[0]);
    for (size_t i = 0; i < ARRAY_SIZE(workers); i++)
        group_add(&programs, workers[i].pid);

    const double seconds = settings_idle_seconds(settings);
    figure_at_most(result_add(result, "CPU of the daemons", group_watch_cpu_percent(&node, seconds),
                              "% of a core"),
                   0.1);
    result_add(result, "CPU of a service and two clients",
               group_watch_cpu_percent(&programs, seconds / 2), "% of a core");
    figure_at_most(
        result_add(result, "memory of the daemons", group_memory_kib(&node) / 1024, "MiB"), 20);
    for (size_t i = 0; i < ARRAY_SIZE(workers); i++)
        worker_stop(&workers[i]);
    site_deinit(&site);
}

void measure_processes(UNUSED const Case *self, const Settings *settings, json_t *result) {
    const uint32_t count = settings_scale(settings, PROCESSES);
    AUTO_FREE Worker *clients = must_allocate(count, sizeof(*clients));
    AUTO_GROUP Group all = {0};
    Site site;
    site_init_with_nodes(&site, 1);
    Worker service = site_start_worker(&site, 0);
    worker_ask(&service, &serve);
    group_add(&all, service.pid);
    site_add_daemons(&site, &all);
    process_limit_files(USUAL_FILE_LIMIT);
    for (size_t i = 0; i < count; i++) {
        clients[i] = site_start_worker(&site, 0);
        group_add(&all, clients[i].pid);
    }
    result_add(result, "client processes", count, "");

    /* Each has a handle by now, but no link to the service. */
    workers_ask(clients, count, &connect_order);
    const double unlinked = group_memory_kib(&all);
    const struct {
        const char *name;
        Order order;
    } uses[] = {
        {"idle link, after one small call", {.operation = OP_ECHO, .size = 64, .max_calls = 1}},
        {"idle link, after 1 MiB each way",
         {.operation = OP_ECHO, .size = MESSAGE_MAX, .max_calls = BUSY_CALLS}},
    };
    double idle = 0;
    for (size_t i = 0; i < ARRAY_SIZE(uses); i++) {
        /* In turn, as so many large calls at once would not fit the service's receive map. */
        for (size_t client = 0; client < count; client++)
            worker_ask(&clients[client], &uses[i].order);
        idle = group_watch_cpu_percent(&all, settings_idle_seconds(settings) / 2);
        figure_at_most(
            result_add(result, uses[i].name, (group_memory_kib(&all) - unlinked) / count, "KiB"),
            64);
    }
    result_add(result, "CPU of all, while they fall idle", idle, "% of a core");
    const uint64_t start = clock_now();
    const uint64_t end =
        workers_ask(clients, count, &(Order){.operation = OP_ECHO, .size = 64, .max_calls = 10});
    result_add(result, "ten small calls from each, all at once", (double)(end - start) / NS_PER_MS,
               "ms");

    for (size_t i = 0; i < count; i++)
        worker_stop(&clients[i]);
    worker_stop(&service);
    site_deinit(&site);
}
