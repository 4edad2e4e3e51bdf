#include "node/children/output.h"
#include "base/log.h"
#include <errno.h>
#include <fcntl.h>

enum {
    READ_SIZE = 4096,
    READS_PER_PIPEFUL = 16,
};

int output_open(Output *output) {
    int ends[2];
    if (output->read_fd >= 0)
        return 0;
    if (pipe2(ends, O_CLOEXEC) < 0)
        return -errno;
    fcntl(ends[0], F_SETFL, O_NONBLOCK);
    *output = (Output){.read_fd = ends[0], .write_fd = ends[1]};
    return 0;
}

void output_close(Output *output) {
    fd_close(&output->read_fd);
    fd_close(&output->write_fd);
}

static void log_line(Output *output, const char *name) {
    const size_t length = output->used - (output->used && output->line[output->used - 1] == '\r');
    log_info("[%s] %.*s", name, (int)length, output->line);
    output->used = 0;
}

bool output_forward(Output *output, const char *name) {
    char bytes[READ_SIZE];
    const ssize_t got = output->read_fd < 0 ? 0 : read(output->read_fd, bytes, sizeof bytes);
    for (ssize_t i = 0; i < got; i++) {
        if (bytes[i] == '\n' || output->used == sizeof output->line)
            log_line(output, name);
        if (bytes[i] != '\n')
            output->line[output->used++] = (char)(bytes[i] ?: ' ');
    }
    return got > 0;
}

void output_flush(Output *output, const char *name) {
    for (int i = 0; i < READS_PER_PIPEFUL && output_forward(output, name); i++)
        continue;
    if (output->used)
        log_line(output, name);
}
