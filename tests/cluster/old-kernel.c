/*
 * A library to preload, which makes the kernel look like one with pages of 64 KiB from before 5.15.
 * That lacks BINDER_GET_EXTENDED_ERROR, and closes the descriptors in the arrays of a transaction
 * that fails between two opens of one process.
 */
#include "cluster/probe.h"
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/syscall.h>

#define EXPORTED __attribute__((visibility("default")))

/* A number that the kernel has closed, and that some other thread has got for a file since. */
static int reused_fd = -1;

EXPORTED int getpagesize(void) {
    return 64 << 10;
}

static void close_arrays(const RawTransaction *transaction) {
    const uint8_t *data = (const uint8_t *)transaction->data.ptr.buffer;
    const binder_size_t *offsets = (const binder_size_t *)transaction->data.ptr.offsets;
    for (size_t i = 0; i < transaction->offsets_size / sizeof *offsets; i++) {
        struct binder_fd_array_object array;
        struct binder_buffer_object parent;
        memcpy(&array.hdr, data + offsets[i], sizeof array.hdr);
        if (array.hdr.type != BINDER_TYPE_FDA)
            continue;
        memcpy(&array, data + offsets[i], sizeof array);
        memcpy(&parent, data + offsets[array.parent], sizeof parent);
        if (array.num_fds == 0)
            continue;
        const int other = open("/dev/zero", O_RDONLY | O_CLOEXEC);
        reused_fd = dup2(other, *(const int *)(parent.buffer + array.parent_offset));
        close(other);
    }
}

/* The bridge writes each transaction alone, and the first to carry a parcel is within itself. */
static void fail_if_doomed(const struct binder_write_read *exchange) {
    struct __attribute__((packed)) {
        uint32_t command;
        struct binder_transaction_data_sg whole;
    } *written = (void *)exchange->write_buffer;
    if (exchange->write_size != sizeof *written ||
        (written->command != BC_TRANSACTION_SG && written->command != BC_REPLY_SG))
        return;
    const RawTransaction transaction = written->whole.transaction_data;
    if (transaction.offsets_size == 0 ||
        memcmp(&(uint32_t){DOOMED_NUMBER}, (const void *)transaction.data.ptr.buffer, 4) != 0)
        return;
    written->whole.buffers_size = 8 << 20;
    close_arrays(&transaction);
}

EXPORTED int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    char byte;
    if (reused_fd >= 0 && pread(reused_fd, &byte, 1, 0) != 1) {
        fputs("old-kernel.so: a descriptor was closed twice\n", stderr);
        abort();
    }
    if (request == BINDER_WRITE_READ)
        fail_if_doomed(argument);
    if (request != BINDER_GET_EXTENDED_ERROR)
        return (int)syscall(SYS_ioctl, fd, request, argument);
    errno = EINVAL;
    return -1;
}
