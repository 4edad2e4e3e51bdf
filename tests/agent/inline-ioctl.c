/* Makes a program that loads glibc bypass it for ioctl, as those built on Rust's rustix do. */
#include <errno.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#ifdef __x86_64__
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
int ioctl(int fd, unsigned long request, ...) {
    va_list rest;
    va_start(rest, request);
    const void *argument = va_arg(rest, void *);
    va_end(rest);
    long result = SYS_ioctl;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(fd), "S"(request), "d"(argument)
                     : "rcx", "r11", "memory");
    if (result >= 0)
        return (int)result;
    errno = (int)-result;
    return -1;
}
#endif
