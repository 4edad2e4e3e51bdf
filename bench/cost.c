/* What a node and its links cost while nothing happens. */
#include "case.h"

#include "base/clock.h"
#include "die.h"
#include "result.h"
#include "site.h"
#include <poll.h>

enum {
    PROCESSES = 500,
    USUAL_FILE_LIMIT = 1024,
    IDLE_LINK_KIB = 64,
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

typedef struct Crowd {
    Worker *clients;
    uint32_t count;
    Group all;       /* with the service and the daemons */
    double unlinked; /* KiB, when each client had a handle but had made no call */
} Crowd;

/* Clients call in turn, as so many large calls at once would not fit the service's receive map. */
static double crowd_growth_kib(const Crowd *crowd, uint32_t size, uint32_t calls, double rest) {
    for (size_t i = 0; i < crowd->count; i++)
        worker_ask(&crowd->clients[i],
                   &(Order){.operation = OP_ECHO, .size = size, .max_calls = calls});
    poll(NULL, 0, (int)(rest * 1000));
    return (group_memory_kib(&crowd->all) - crowd->unlinked) / crowd->count;
}

static void crowd_measure(const Crowd *crowd, double rest, json_t *result) {
    result_add(result, "client processes", crowd->count, "");
    figure_at_most(result_add(result, "idle link, after one small call",
                              crowd_growth_kib(crowd, 64, 1, rest), "KiB"),
                   IDLE_LINK_KIB);
    figure_at_most(result_add(result, "idle link, after 256 calls of 4 KiB",
                              crowd_growth_kib(crowd, 4096, 256, rest), "KiB"),
                   IDLE_LINK_KIB);
    result_add(result, "idle link and receive map, after 16 calls of 64 KiB",
               crowd_growth_kib(crowd, MESSAGE_MAX, 16, rest), "KiB");
    result_add(result, "idle CPU of all", group_watch_cpu_percent(&crowd->all, rest),
               "% of a core");

    const uint64_t start = clock_now();
    const uint64_t end = workers_ask(crowd->clients, crowd->count,
                                     &(Order){.operation = OP_ECHO, .size = 64, .max_calls = 10});
    result_add(result, "ten small calls from each, all at once", (double)(end - start) / NS_PER_MS,
               "ms");
}

void measure_processes(UNUSED const Case *self, const Settings *settings, json_t *result) {
    Crowd crowd = {.count = settings_scale(settings, PROCESSES)};
    crowd.clients = must_allocate(crowd.count, sizeof(*crowd.clients));
    Site site;
    site_init_with_nodes(&site, 1);
    Worker service = site_start_worker(&site, 0);
    worker_ask(&service, &serve);
    group_add(&crowd.all, service.pid);
    site_add_daemons(&site, &crowd.all);
    process_limit_files(USUAL_FILE_LIMIT);
    for (size_t i = 0; i < crowd.count; i++) {
        crowd.clients[i] = site_start_worker(&site, 0);
        group_add(&crowd.all, crowd.clients[i].pid);
    }
    workers_ask(crowd.clients, crowd.count, &connect_order);
    crowd.unlinked = group_memory_kib(&crowd.all);

    crowd_measure(&crowd, settings_idle_seconds(settings) / 2, result);

    for (size_t i = 0; i < crowd.count; i++)
        worker_stop(&crowd.clients[i]);
    worker_stop(&service);
    site_deinit(&site);
    group_deinit(&crowd.all);
    free(crowd.clients);
}
