#include "cli/commands/trace/collector.h"
#include "base/file.h"
#include "base/procfs.h"
#include "base/socket.h"
#include "base/thread.h"
#include "driver/link/hello.h"
#include <errno.h>
#include <poll.h>
#include <sys/socket.h>

enum {
    INTERVAL_MS = 10,
    BATCH_LIMIT = 4 << 20,
    NOTICES_AT_ONCE = 64,
};

struct TraceSource {
    uint64_t proc;
    UT_hash_handle by_proc;
    TraceNotice identity;
    char program[PROGRAM_NAME_SIZE];
    TraceRing ring;
};

TABLE_DEFINE(source_table, TraceSource, proc, by_proc)

/* False if the process claims what it cannot know, and so could blame another. */
static bool identify_caller(const Collector *collector, const TraceSource *source,
                            TracedCall *call) {
    if (call->traits & TRACE_SERVED) {
        call->target.proc = source->proc;
        return source->identity.uid == collector->uid;
    }
    call->caller_pid = source->identity.pid;
    if (call->traits & TRACE_FROM_REMOTE)
        return source->identity.is_bridge;
    call->caller_uid = source->identity.uid;
    return true;
}

static void drain(Collector *collector, TraceSource *source) {
    static const char unknown[PROGRAM_NAME_SIZE];
    Buffer *scratch = &collector->scratch;
    TraceBatch *batch = &collector->batch;
    scratch->size = 0;
    batch->lost_calls +=
        trace_ring_read(&source->ring, scratch, BATCH_LIMIT - MIN(batch->calls.size, BATCH_LIMIT));
    for (size_t at = 0; at < scratch->size;) {
        TracedCall *call = (TracedCall *)(scratch->data + at);
        const size_t size = traced_call_size(call);
        at += size;
        if (!identify_caller(collector, source, call) ||
            buffer_reserve(&batch->calls, PROGRAM_NAME_SIZE + size) < 0) {
            batch->lost_calls++;
            continue;
        }
        const bool is_caller = !(call->traits & (TRACE_SERVED | TRACE_FROM_REMOTE));
        buffer_append(&batch->calls, is_caller ? source->program : unknown, PROGRAM_NAME_SIZE);
        buffer_append(&batch->calls, call, size);
    }
}

static void source_end(Collector *collector, TraceSource *source) {
    if (!source)
        return;
    drain(collector, source);
    source_table_remove(&collector->sources, source);
    trace_ring_deinit(&source->ring);
    free(source);
}

static void read_program_name(TraceSource *source) {
    const ssize_t size = file_read_head(procfs_path(source->identity.pid, "comm").text,
                                        source->program, sizeof source->program);
    if (size > 0 && source->program[size - 1] == '\n')
        source->program[size - 1] = '\0';
}

static bool source_add(Collector *collector, const TraceNotice *notice, int fd) {
    TraceSource *source = calloc(1, sizeof *source);
    if (!source)
        return false;
    source->proc = notice->proc;
    source->identity = *notice;
    if (collector->shares_pids)
        read_program_name(source);
    if (trace_ring_init(&source->ring, fd) == 0 && source_table_add(&collector->sources, source))
        return true;
    trace_ring_deinit(&source->ring);
    free(source);
    return false;
}

/* False once there is none. */
static bool take_notice(Collector *collector) {
    TraceBatch *batch = &collector->batch;
    TraceNotice notice;
    AUTO_CLOSE int fd = -1;
    size_t n_fds = 1;
    const ssize_t size =
        socket_receive(collector->socket, &notice, sizeof notice, &fd, &n_fds, MSG_DONTWAIT);
    if (size != sizeof notice) {
        batch->has_ended = size != -EAGAIN;
        return false;
    }
    /* A process that changes its uid gets a new ring. */
    source_end(collector, source_table_find(collector->sources, notice.proc));
    batch->is_ready |= notice.kind == TRACE_NOTICE_READY;
    if ((fd >= 0 && !source_add(collector, &notice, fd)) || notice.kind == TRACE_NOTICE_MISSED ||
        notice.kind == TRACE_NOTICE_LATE_RING)
        batch->missed_processes++;
    return true;
}

static void *collect(void *argument) {
    Collector *collector = argument;
    for (bool is_last = false; !is_last;) {
        is_last = collector->is_stopping;
        poll(&(struct pollfd){.fd = collector->socket, .events = POLLIN}, 1, INTERVAL_MS);
        pthread_mutex_lock(&collector->lock);
        for (int i = 0; i < NOTICES_AT_ONCE && take_notice(collector); i++)
            continue;
        TABLE_FOR_EACH (source, collector->sources, TraceSource, by_proc)
            drain(collector, source);
        is_last |= collector->batch.has_ended;
        pthread_mutex_unlock(&collector->lock);
    }
    return NULL;
}

int collector_start(Collector *collector, const char *runtime_dir, Domain domain) {
    Welcome welcome;
    int none = -1;
    const int socket = hello_exchange(runtime_dir, (Hello){.kind = HELLO_TRACE, .subject = domain},
                                      &welcome, &none, 0);
    if (socket < 0)
        return socket;
    *collector = (Collector){.socket = socket,
                             .uid = welcome.uid,
                             .shares_pids = welcome.pid == getpid(),
                             .lock = PTHREAD_MUTEX_INITIALIZER};
    const int r = thread_start(&collector->thread, 0, collect, collector);
    if (r < 0)
        fd_close(&collector->socket);
    return r;
}

void collector_stop(Collector *collector) {
    collector->is_stopping = true;
    pthread_join(collector->thread, NULL);
    fd_close(&collector->socket);
    TABLE_FOR_EACH (source, collector->sources, TraceSource, by_proc)
        source_end(collector, source);
    buffer_deinit(&collector->scratch);
}

TraceBatch collector_take(Collector *collector) {
    pthread_mutex_lock(&collector->lock);
    const TraceBatch batch = collector->batch;
    collector->batch = (TraceBatch){.is_ready = batch.is_ready, .has_ended = batch.has_ended};
    pthread_mutex_unlock(&collector->lock);
    return batch;
}
