/* The service writes to a pipe, so it never holds the terminal, and its silence can be timed. */
#include "base/json.h"
#include "base/thread.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"
#include <fcntl.h>
#include <poll.h>
#include <string.h>

enum {
    CHUNK_SIZE = 65536
};

typedef struct Dump {
    const Node *node;
    bm_object *service;
    int fd;
    ExitStatus status;
} Dump;

static void *ask_for_dump(void *argument) {
    Dump *dump = argument;
    const Invocation *invocation = dump->node->invocation;
    if (bm_dump(dump->service, dump->fd, invocation->argc - 1,
                (const char *const *)invocation->argv + 1) < 0)
        dump->status = node_call_failed(invocation->argv[0]);
    fd_close(&dump->fd);
    return NULL;
}

/* A terminal gets whole lines, so that no character is escaped for having come in two parts. */
static void show(Buffer *text, bool finished) {
    const char *bytes = (const char *)text->data;
    size_t size = text->size;
    if (isatty(STDOUT_FILENO)) {
        while (!finished && size > 0 && bytes[size - 1] != '\n')
            size--;
        output_foreign(bytes, size);
    } else if (size > 0) {
        fwrite(bytes, 1, size, stdout);
    }
    fflush(stdout);
    buffer_consume(text, size);
}

static int copy_output(const Invocation *invocation, int fd, uint64_t timeout, Buffer *text) {
    for (;;) {
        struct pollfd readable = {.fd = fd, .events = POLLIN};
        if (poll(&readable, 1, clock_timeout_ms(timeout, 0)) == 0)
            return -ETIMEDOUT;
        if (buffer_reserve(text, CHUNK_SIZE) < 0)
            return -ENOMEM;
        const ssize_t size = read(fd, text->data + text->size, CHUNK_SIZE);
        if (size <= 0)
            return size < 0 ? -errno : 0;
        text->size += (size_t)size;
        if (!invocation->json)
            show(text, false);
    }
}

static ExitStatus dump_service(const Node *node, bm_object *service, uint64_t timeout) {
    const Invocation *invocation = node->invocation;
    const char *name = invocation->argv[0];
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return command_failed("cannot make a pipe: %s", strerror(errno));
    AUTO_CLOSE int output = ends[0];
    Dump dump = {node, service, ends[1], EXIT_DONE};
    pthread_t caller;
    int r = thread_start(&caller, 0, ask_for_dump, &dump);
    if (r < 0) {
        close(ends[1]);
        return command_failed("cannot start a thread: %s", strerror(-r));
    }

    CLEANUP(buffer_deinit) Buffer text = {0};
    r = copy_output(invocation, output, timeout, &text);
    if (invocation->json)
        command_print_json(json_pack("{so so}", "name", json_of_text(name), "text",
                                     json_of_bytes((const char *)text.data, text.size)));
    else
        show(&text, true);
    /* The end of the pipe means that the caller is done. Before it, only exiting ends the call. */
    if (r == -ETIMEDOUT)
        _exit(
            command_failed("%s: the dump was silent for %s", name, format_duration(timeout).text));
    if (r < 0)
        _exit(command_failed("%s: cannot read the dump: %s", name, strerror(-r)));
    pthread_join(caller, NULL);
    return dump.status;
}

static ExitStatus run_dump(const Invocation *invocation) {
    uint64_t timeout = 10 * NS_PER_SECOND;
    AUTO_NODE Node node = {0};
    AUTO_OBJECT bm_object *service = NULL;
    ExitStatus status = invocation_seconds(invocation, "timeout", &timeout);
    if (status == EXIT_DONE)
        status = node_open_service(&node, invocation, &service);
    return status == EXIT_DONE ? dump_service(&node, service, timeout) : status;
}

const Command command_dump = {
    .name = "dump",
    .arguments = "[--timeout SECONDS] NAME [ARG...]",
    .summary = "Print a service's state, as Android's `dumpsys` does",
    .details = "Everything after NAME is passed to the service, so put options before NAME.",
    .example = "bindermesh dump demo.echo",
    .options = {{"timeout", "SECONDS", "fail if no output comes for this long (default: 10)"}},
    .min_arguments = 1,
    .max_arguments = COMMAND_ANY_NUMBER,
    .verbatim_after = 1,
    .reports = true,
    .run = run_dump,
};
