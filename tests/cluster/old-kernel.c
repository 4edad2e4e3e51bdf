/* A library to preload, which takes BINDER_GET_EXTENDED_ERROR away as Linux before 5.19 does. */
#include "driver/abi.h"
#include <errno.h>
#include <stdarg.h>
#include <sys/syscall.h>
#include <unistd.h>

__attribute__((visibility("default"))) int ioctl(int fd, unsigned long request, ...) {
    va_list arguments;
    va_start(arguments, request);
    void *argument = va_arg(arguments, void *);
    va_end(arguments);
    if (request != BINDER_GET_EXTENDED_ERROR)
        return (int)syscall(SYS_ioctl, fd, request, argument);
    errno = EINVAL;
    return -1;
}
