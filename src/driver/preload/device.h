/*
 * The program's opens of the binder device, and which descriptors stand for them.
 *
 * The descriptor is an epoll instance: like the device it can be polled for input alone, and cannot
 * be read or written. An open lasts while it has a descriptor, a mapping or a thread inside it.
 * Looking up a descriptor takes no lock, so every other file costs the program one load.
 *
 * A descriptor can be closed where we do not see it, and its number given to another file. So our
 * open files carry a mark, and whatever can afford a system call checks that it is still there.
 */
#pragma once

#include "driver/endpoint/device-file.h"
#include "driver/preload/name.h"
#include <stdatomic.h>

/* Never freed, only reused, so that a racing look-up may always touch `users`. */
typedef struct Device {
    struct Device *next;
    _Atomic uint32_t users; /* 0: unused or being closed */
    bool in_use;            /* guarded by the registry's lock */
    Endpoint *endpoint;
    const Name *name;
    int access_mode; /* O_RDONLY, O_WRONLY or O_RDWR */
    pid_t pid;
    bool inherited; /* by fork: it is the parent's, and unusable here */
    _Atomic uintptr_t map_address;
} Device;

/* Returns the new descriptor or a negative errno. `flags` are those of open. */
int device_open(const Name *name, int flags);

/* With one more use counted, or NULL if the descriptor is not a device. */
Device *device_get(int fd);
/* Likewise for the device that the epoll instance watches. */
Device *device_get_watched(int epoll_fd);
/* The first one in use after `previous`, or the first of all. It puts `previous`. */
Device *device_next(Device *previous);
/* One whose mapping starts in that range, with the use that the mapping had; or NULL. */
Device *device_take_mapped(uintptr_t start, size_t size);
void device_put(Device *device);

/* Checks the mark. Gives the name that the descriptor was opened by, or NULL if it is not ours. */
const Name *device_check(int fd);
/* `fd` stands for a name without being an open of the driver. */
int device_mark_name(int fd, const Name *name);
void device_mark_watcher(int epoll_fd, Device *device);

/* `copy` now refers to what `original` does. */
void device_duplicated(int original, int copy);
/* `copy` is new, and may be a duplicate of any descriptor. */
void device_recognise(int copy);
/* A duplicate of `original` is about to be put at the number `copy`. */
void device_replacing(int original, int copy);
/* The descriptors from `first` to `last` are being closed. */
void device_closing(unsigned first, unsigned last);
