/*
 * The program's opens of the binder device, and which descriptors stand for them.
 *
 * The descriptor is an epoll instance: like the device it can be polled for input alone, and cannot
 * be read or written. An open lasts while it has a descriptor, a mapping or a thread inside it.
 * Looking up a descriptor takes no lock, so every other file costs the program one load.
 */
#pragma once

#include "driver/endpoint/hosted.h"
#include <stdatomic.h>

/* Never freed, only reused, so that a racing look-up may always touch `users`. */
typedef struct Device {
    struct Device *next;
    _Atomic uint32_t users; /* 0: unused or being closed */
    bool in_use;            /* guarded by the registry's lock */
    Endpoint *endpoint;
    _Atomic pid_t pid; /* a watcher's entry leads here without a use */
    bool inherited;    /* by fork: it is the parent's, and unusable here */
    _Atomic uintptr_t map_address;
} Device;

/* Returns the new descriptor or a negative errno. `flags` are those of open. */
int device_open(Domain domain, int flags);

/* With one more use counted, or NULL if the descriptor is not a device. */
Device *device_get(int fd);
/* Likewise for the device that the epoll instance watches. */
Device *device_get_watched(int epoll_fd);
/* The first one in use after `previous`, or the first of all. It puts `previous`. */
Device *device_next(Device *previous);
/* One whose mapping starts in that range, with the use that the mapping had; or NULL. */
Device *device_take_mapped(uintptr_t start, size_t size);
void device_put(Device *device);

bool device_is_control(int fd);
int device_mark_control(int fd);
void device_mark_watcher(int epoll_fd, Device *device);

/* `copy` now refers to what `original` does. */
void device_duplicated(int original, int copy);
/* The descriptors from `first` to `last` are being closed. */
void device_closing(unsigned first, unsigned last);
