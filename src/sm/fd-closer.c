#include "sm/fd-closer.h"
#include "base/buffer.h"
#include "base/macros.h"
#include "base/thread.h"
#include "client/ipc/parcel.h"
#include <stdbool.h>
#include <string.h>
#include <unistd.h>

enum {
    MAX_THREADS = 64
};

/* The threads may outlast everything else, so this is never freed. `lock` guards all of it. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Buffer waiting; /* of int */
static unsigned threads;

static void *close_waiting(UNUSED void *argument) {
    pthread_mutex_lock(&lock);
    while (waiting.size > 0) {
        int fd;
        waiting.size -= sizeof fd;
        memcpy(&fd, waiting.data + waiting.size, sizeof fd);
        pthread_mutex_unlock(&lock);
        close(fd);
        pthread_mutex_lock(&lock);
    }
    threads--;
    pthread_mutex_unlock(&lock);
    return NULL;
}

/* Any of the running threads may be stuck, so each descriptor gets a new one while that can be. */
static void take(int fd) {
    pthread_mutex_lock(&lock);
    const bool is_queued = buffer_append(&waiting, &fd, sizeof fd) == 0;
    pthread_t thread;
    if (is_queued && threads < MAX_THREADS && thread_start(&thread, 0, close_waiting, NULL) == 0) {
        pthread_detach(thread);
        threads++;
    }
    pthread_mutex_unlock(&lock);
    if (!is_queued)
        close(fd);
}

void fd_closer_take_all(bm_parcel *request) {
    const FlatReader content = parcel_content(request);
    for (size_t i = 0; request->kind == PARCEL_RECEIVED && i < content.n_offsets; i++) {
        struct binder_fd_object object;
        memcpy(&object, content.data + content.offsets[i], sizeof object);
        if (object.hdr.type == BINDER_TYPE_FD)
            take((int)object.fd);
    }
    request->kind = PARCEL_VIEW; /* which owns no descriptors */
}
