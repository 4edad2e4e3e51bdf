#include "bridge/shared/shared.h"
#include "base/log.h"
#include <errno.h>
#include <sys/random.h>

const char *counter_name(Counter counter) {
    static const char *const names[N_COUNTERS] = {
        [COUNTER_PEERS] = "sessions",
        [COUNTER_OBJECTS] = "objects",
        [COUNTER_GRANTS] = "grants",
        [COUNTER_CALLS] = "calls",
        [COUNTER_ONEWAY_CALLS] = "oneway_calls",
        [COUNTER_STAGED_PARCELS] = "staged_parcels",
        [COUNTER_STREAMS] = "streams",
        [COUNTER_MIRRORS] = "mirrors",
        [COUNTER_EVENTFDS] = "eventfds",
        [COUNTER_NAMES] = "names",
    };
    return names[counter];
}

void *shared_allocate(Shared *shared, Counter counter, size_t size) {
    shared->alive[counter]++;
    return memory_zeroed(size);
}

void shared_release(Shared *shared, Counter counter, void *memory) {
    shared->alive[counter]--;
    free(memory);
}

uint64_t shared_random(Shared *shared) {
    if (shared->n_random == 0) {
        if (TEMP_FAILURE_RETRY(getrandom(shared->random, sizeof shared->random, 0)) !=
            sizeof shared->random) {
            log_error("the kernel gives no random numbers: %s", strerror(errno));
            _exit(1);
        }
        shared->n_random = ARRAY_SIZE(shared->random);
    }
    return shared->random[--shared->n_random] | 1;
}

int shared_deinit(Shared *shared) {
    wire_writer_deinit(&shared->writer);
    int result = 0;
    for (Counter counter = 0; counter < N_COUNTERS; counter++) {
        if (shared->alive[counter] > 0) {
            log_error("%zu %s were made and not freed", shared->alive[counter],
                      counter_name(counter));
            result = -EBUSY;
        }
    }
    return result;
}
