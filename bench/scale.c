/* How costs grow with nodes, names, objects and calls. */
#include "case.h"

#include "base/clock.h"
#include "die.h"
#include "result.h"
#include "site.h"

enum {
    NAMES_PER_NODE = 300,
    MANY_NAMES = 10000,
    MANY_OBJECTS = 10000,
    MANY_CALLS = 250,
    GATHERINGS = 10,
    /* Ten times the work should cost ten times as much. A square would show as a hundred. */
    GROWTH_LIMIT = 20,
};

typedef struct Mesh {
    Site site;
    Worker workers[SITE_MAX_NODES];
    uint32_t nodes;
    uint32_t names; /* in all */
} Mesh;

static int compare_doubles(const void *left, const void *right) {
    const double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

/* Leaves the values sorted. */
static double median(double *values, size_t count) {
    qsort(values, count, sizeof(*values), compare_doubles);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

static double ms_between(uint64_t start, uint64_t end) {
    return (double)(end - start) / NS_PER_MS;
}

static void mesh_watch(const Mesh *mesh, uint32_t name) {
    workers_ask(mesh->workers, mesh->nodes, &(Order){.operation = OP_WATCH, .first = name});
}

/* Returns the time from starting the first node until each lists all names, in milliseconds. */
static double mesh_init(Mesh *mesh, uint32_t nodes, uint32_t names_each) {
    *mesh = (Mesh){.nodes = nodes, .names = nodes * names_each};
    site_init(&mesh->site);
    site_configure(&mesh->site, nodes, "userspace");
    const uint64_t start = clock_now();
    site_start_nodes(&mesh->site, nodes);
    for (uint32_t i = 0; i < nodes; i++) {
        mesh->workers[i] = site_start_worker(&mesh->site, i);
        worker_send(&mesh->workers[i],
                    &(Order){.operation = OP_SERVE, .first = i * names_each, .count = names_each});
    }
    for (uint32_t i = 0; i < nodes; i++)
        worker_receive(&mesh->workers[i]);

    /* Polling for the whole list would slow what it waits for, so it only confirms. */
    for (uint32_t i = 1; i <= nodes; i++)
        mesh_watch(mesh, i * names_each - 1);
    workers_ask(mesh->workers, nodes, &(Order){.operation = OP_AWAIT});
    return ms_between(start, workers_ask(mesh->workers, nodes,
                                         &(Order){.operation = OP_CENSUS, .count = mesh->names}));
}

static void mesh_deinit(Mesh *mesh) {
    for (uint32_t i = 0; i < mesh->nodes; i++)
        worker_stop(&mesh->workers[i]);
    site_deinit(&mesh->site);
}

/* Adds names on one node, and returns the time until a program on each has been told of the last.
 */
static double mesh_spread(Mesh *mesh, uint32_t node, uint32_t names) {
    mesh_watch(mesh, mesh->names + names - 1);
    const uint64_t start = clock_now();
    worker_ask(&mesh->workers[node],
               &(Order){.operation = OP_SERVE, .first = mesh->names, .count = names});
    mesh->names += names;
    return ms_between(start,
                      workers_ask(mesh->workers, mesh->nodes, &(Order){.operation = OP_AWAIT}));
}

static void add_spread_times(Mesh *mesh, unsigned trials, json_t *result) {
    AUTO_FREE double *times = must_allocate(trials, sizeof(*times));
    for (unsigned i = 0; i < trials; i++)
        times[i] = mesh_spread(mesh, i % mesh->nodes, 1);
    result_add(result, "a new name reaches all, median", median(times, trials), "ms");
    figure_at_most(result_add(result, "a new name reaches all, slowest", times[trials - 1], "ms"),
                   100);
}

static double mesh_memory_kib_per_node(const Mesh *mesh) {
    AUTO_GROUP Group daemons = {0};
    site_add_daemons(&mesh->site, &daemons);
    return group_memory_kib(&daemons) / mesh->nodes;
}

/* The pair runs beside the mesh, so that both have the same share of the libraries. */
static void add_memory(const Mesh *mesh, uint32_t names_each, json_t *result) {
    Mesh pair;
    mesh_init(&pair, 2, names_each);
    const double each = mesh_memory_kib_per_node(mesh);
    result_add(result, "memory per node", each / 1024, "MiB");
    const double per_peer = (each - mesh_memory_kib_per_node(&pair)) / (mesh->nodes - 2);
    figure_at_most(result_add(result, "memory per peer, with its names", per_peer, "KiB"), 300);
    mesh_deinit(&pair);
}

void measure_mesh(UNUSED const Case *self, const Settings *settings, json_t *result) {
    const uint32_t nodes = settings_scale(settings, SITE_MAX_NODES);
    const uint32_t names_each = settings_scale(settings, NAMES_PER_NODE);
    Mesh mesh;
    result_add(result, "nodes", nodes, "");
    result_add(result, "names on each", names_each, "");
    const double cold_ms = mesh_init(&mesh, nodes, names_each);
    figure_at_most(result_add(result, "from cold to all names everywhere", cold_ms, "ms"), 19000);
    AUTO_GROUP Group daemons = {0};
    site_add_daemons(&mesh.site, &daemons);
    result_add(result, "CPU for that, of all daemons", (double)group_cpu_ns(&daemons) / NS_PER_MS,
               "ms");
    add_spread_times(&mesh, 2 * settings->rounds, result);

    const double idle = group_watch_cpu_percent(&daemons, settings_idle_seconds(settings)) / nodes;
    result_add(result, "idle CPU per node", idle, "% of a core");
    result_add(result, "idle CPU per peer", idle / 100 * 1e6 / (nodes - 1), "us a second");
    add_memory(&mesh, names_each, result);
    mesh_deinit(&mesh);
}

/* Does some work of the given size in a pair of nodes, whose second worker calls the first. */
typedef void Work(Mesh *pair, uint32_t size);

static void work_names(Mesh *pair, uint32_t size) {
    mesh_spread(pair, 0, size);
}

static void work_objects(Mesh *pair, uint32_t size) {
    worker_ask(&pair->workers[1], &(Order){.operation = OP_GIVE, .size = 64, .max_calls = size});
}

static void work_calls(Mesh *pair, uint32_t size) {
    worker_ask(
        &pair->workers[1],
        &(Order){.operation = OP_GATHER, .size = 64, .count = size, .max_calls = GATHERINGS});
}

/* In fresh nodes, which have done the smallest such work once. */
static double cpu_ms_of(Work *work, uint32_t size) {
    Mesh pair = {.nodes = 2, .names = 1};
    AUTO_GROUP Group all = {0};
    site_init_with_nodes(&pair.site, pair.nodes);
    for (uint32_t i = 0; i < pair.nodes; i++) {
        pair.workers[i] = site_start_worker(&pair.site, i);
        group_add(&all, pair.workers[i].pid);
    }
    worker_ask(&pair.workers[0],
               &(Order){.operation = OP_SERVE, .count = 1, .threads = MANY_CALLS});
    worker_ask(&pair.workers[1], &(Order){.operation = OP_CONNECT});
    site_add_daemons(&pair.site, &all);
    work(&pair, 1);

    const uint64_t before = group_cpu_ns(&all);
    work(&pair, size);
    const double used = ms_between(before, group_cpu_ns(&all));
    mesh_deinit(&pair);
    return used;
}

static void measure_growth(Work *work, uint32_t many, const Settings *settings, json_t *result) {
    const uint32_t few = settings_scale(settings, many) / 10;
    const unsigned rounds = (settings->rounds + 1) / 2;
    AUTO_FREE double *small = must_allocate(rounds, sizeof(*small));
    AUTO_FREE double *large = must_allocate(rounds, sizeof(*large));
    for (unsigned i = 0; i < rounds; i++) {
        small[i] = cpu_ms_of(work, few);
        large[i] = cpu_ms_of(work, 10 * few);
    }
    char name[64];
    snprintf(name, sizeof(name), "CPU for %u", few);
    result_add(result, name, median(small, rounds), "ms");
    snprintf(name, sizeof(name), "CPU for %u", 10 * few);
    result_add(result, name, median(large, rounds), "ms");
    figure_at_most(
        result_add(result, "ratio", median(large, rounds) / median(small, rounds), "times the CPU"),
        GROWTH_LIMIT);
}

void measure_growth_names(UNUSED const Case *self, const Settings *settings, json_t *result) {
    measure_growth(work_names, MANY_NAMES, settings, result);
}

void measure_growth_objects(UNUSED const Case *self, const Settings *settings, json_t *result) {
    measure_growth(work_objects, MANY_OBJECTS, settings, result);
}

void measure_growth_calls(UNUSED const Case *self, const Settings *settings, json_t *result) {
    measure_growth(work_calls, MANY_CALLS, settings, result);
}
