#include "conformance/harness/census.h"

#include "base/buffer.h"
#include "base/paths.h"
#include "conformance/harness/check.h"
#include "driver/link/inspect.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#define KERNEL_STATS "/sys/kernel/debug/binder/stats"

typedef struct Census {
    long opens;
    char leftovers[256]; /* " KIND=COUNT" for each kind of object that there is */
} Census;

bool driver_is_kernel(void) {
    return !getenv(RUNTIME_DIR_VARIABLE);
}

static int read_kernel_stats(Buffer *text) {
    AUTO_CLOSE int fd = open(KERNEL_STATS, O_RDONLY | O_CLOEXEC);
    char block[4096];
    ssize_t size;
    if (fd < 0)
        return -errno;
    while ((size = read(fd, block, sizeof(block))) > 0)
        if (buffer_append(text, block, size) < 0)
            return -ENOMEM;
    return size < 0 ? -errno : 0;
}

static bool parse_line(const char *line, char kind[64], long *alive) {
    long freed = 0;
    const bool found = driver_is_kernel() ? sscanf(line, "%63[a-z_]: active %ld", kind, alive) == 2
                                          : sscanf(line, "objects kind=%63s made=%ld freed=%ld",
                                                   kind, alive, &freed) == 3;
    *alive -= freed;
    return found;
}

static Census take_census(void) {
    Buffer text = {0};
    int error = driver_is_kernel()
                    ? read_kernel_stats(&text)
                    : inspect_driver(getenv(RUNTIME_DIR_VARIABLE), INSPECT_STATS, &text);
    if (error || (error = buffer_append(&text, "", 1)))
        fail_because("cannot read the driver's statistics: %s", strerror(-error));

    Census census = {0};
    for (char *rest = (char *)text.data, *line; (line = strsep(&rest, "\n"));) {
        char kind[64];
        long alive = 0;
        if (!parse_line(line, kind, &alive) || alive == 0)
            continue;
        if (strcmp(kind, "proc") == 0)
            census.opens = alive;
        const size_t used = strlen(census.leftovers);
        snprintf(census.leftovers + used, sizeof(census.leftovers) - used, " %s=%ld", kind, alive);
    }
    buffer_deinit(&text);
    return census;
}

long census_opens(void) {
    return take_census().opens;
}

void census_await_opens(long count) {
    while (census_opens() != count)
        check_again_soon("the test", "the driver to release an open");
}

void census_await_nothing(void) {
    for (Census census; (census = take_census()).leftovers[0];) {
        char waiting_for[sizeof(census.leftovers) + 32];
        snprintf(waiting_for, sizeof(waiting_for), "the driver to free%s", census.leftovers);
        check_again_soon("the test", waiting_for);
    }
}
