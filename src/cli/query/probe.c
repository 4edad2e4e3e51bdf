#include "cli/query/probe.h"
#include "base/json.h"
#include "base/thread.h"
#include "cli/common/timeout.h"
#include "cli/query/services.h"

enum {
    MAX_WORKERS = 16
};

/* It is on the heap because a stuck worker outlasts the probe. */
typedef struct Probe {
    bm_connection *connection;
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t progress;
    json_t *services; /* NULL once the probe has given up */
    size_t next;
    size_t done;
} Probe;

static json_t *probe_service(bm_connection *connection, const char *address) {
    AUTO_OBJECT bm_object *object = NULL;
    AUTO_FREE char *interface = NULL;
    if (bm_check_service(connection, address, &object) == 0) {
        const uint64_t start = clock_now();
        const int r = bm_get_interface(object, &interface);
        /* Any status of the service's own shows that it is there. */
        if (r != BM_DEAD_OBJECT && r != BM_FAILED_TRANSACTION && r != BM_FROZEN_OBJECT)
            return json_pack("{so sI}", "interface", json_of_text(interface ? interface : ""),
                             "round_trip_ns", (json_int_t)(clock_now() - start));
    }
    return json_pack("{so}", "error", json_of_text(error_message()));
}

static void *work(void *argument) {
    Probe *probe = argument;
    pthread_mutex_lock(&probe->lock);
    while (probe->next < json_array_size(probe->services)) {
        const size_t index = probe->next++;
        char address[SERVICE_ADDRESS_SIZE];
        service_address(address, json_array_get(probe->services, index));
        pthread_mutex_unlock(&probe->lock);
        json_t *answer = probe_service(probe->connection, address);
        pthread_mutex_lock(&probe->lock);
        json_object_update_new(json_array_get(probe->services, index), answer);
        probe->done++;
        pthread_cond_signal(&probe->progress);
    }
    pthread_mutex_unlock(&probe->lock);
    return NULL;
}

static bool await_answers(Probe *probe, size_t count, uint64_t timeout) {
    pthread_mutex_lock(&probe->lock);
    int r = 0;
    while (probe->done < count && r == 0) {
        const struct timespec limit = timespec_of(clock_now() + timeout);
        r = pthread_cond_timedwait(&probe->progress, &probe->lock, &limit);
    }
    probe->services = NULL;
    const bool complete = probe->done == count;
    pthread_mutex_unlock(&probe->lock);
    return complete;
}

void probe_services(Node *node, json_t *services, uint64_t timeout) {
    Probe *probe = malloc(sizeof *probe);
    if (!probe)
        return;
    *probe = (Probe){node->connection, PTHREAD_MUTEX_INITIALIZER, .services = services};
    condition_init_monotonic(&probe->progress);

    const size_t count = json_array_size(services);
    pthread_t workers[MAX_WORKERS];
    size_t n_workers = 0;
    while (n_workers < MIN(count, MAX_WORKERS) &&
           thread_start(&workers[n_workers], 0, work, probe) == 0)
        n_workers++;
    const bool complete = await_answers(probe, count, timeout) || n_workers == 0;
    for (size_t i = 0; i < n_workers; i++)
        complete ? pthread_join(workers[i], NULL) : pthread_detach(workers[i]);
    if (complete)
        free(probe);
    else
        node->stuck = true;
}
