/*
 * One open of a binder device by an intercepted process, with the endpoint that serves it.
 *
 * The process gets the reading end of a pipe, and the agent keeps the writing end. The pipe's inode
 * tells which open a descriptor stands for, a byte in it makes `poll` return, and the loss of its
 * last reader tells of the last close. As on the kernel's driver, an open lasts until it is neither
 * open nor mapped.
 *
 * Locks are taken in this order: `swap_lock`, the endpoint's, `lock`, the list of opens.
 */
#pragma once

#include "agent/device/credentials.h"
#include "base/buffer.h"
#include "base/list.h"
#include "driver/binderfs/name.h"
#include "driver/endpoint/device-file.h"
#include "driver/link/program.h"
#include <pthread.h>

typedef struct ProgramThread ProgramThread;

/* What is being opened, and on which node. */
typedef struct OpenRequest {
    const char *runtime_dir;
    bool is_granted; /* the agent's user gives the process the node, even if it cannot reach it */
    const Name *name;
    int flags;
} OpenRequest;

typedef struct OpenDevice {
    /* Fixed once open. */
    Program program;
    uint64_t id;
    Endpoint *endpoint;
    Credentials credentials;
    Name name;
    int access_mode;
    int pidfd;
    int pipe_input;
    ino_t pipe_inode;

    /* Guarded by the list of opens. */
    List entry;
    unsigned users;
    bool is_claimed; /* the process has been given its descriptor */
    bool has_descriptor;
    bool has_exited;
    int map_watch; /* while it is mapped */

    _Atomic int number; /* the descriptor through which it was last used */
    _Atomic bool is_nonblocking;
    _Atomic uid_t uid; /* as last seen */

    /* Guarded by `swap_lock`; see mapping.c. */
    pthread_mutex_t swap_lock;
    _Atomic int swapped_pipe;
    ino_t map_inode;
    _Atomic pid_t mapping_tid;

    /* Guarded by `lock`. */
    pthread_mutex_t lock;
    pthread_cond_t thread_left;
    ProgramThread *threads;
    Buffer closed_numbers; /* see given-fds.h */
    Buffer spare_numbers;
} OpenDevice;

#define AUTO_DEVICE CLEANUP(open_device_put)

/* Both return 0 or a negative errno. The second returns once no filtered process is left. */
int open_devices_init(void);
int open_devices_watch(int listener);

/* Answers an open with a new descriptor, or else returns the error to answer with. */
int open_device_create(const Notification *notification, const OpenRequest *request);

/* These give a use of an open, or NULL. The second lists those of a thread's process. */
OpenDevice *open_device_find(pid_t tid, int fd);
OpenDevice *open_device_next(pid_t tid, OpenDevice *previous);
void open_device_put(OpenDevice **device);

/* Notices when the process's description of the map is gone, with all mappings of it. */
void open_device_watch_map(OpenDevice *device, int memory);
