/* Pings handle 0 through /dev/binder, as a program that knows nothing of us, and prints its pid. */
#include "driver/abi.h"
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

int main(void) {
    const int fd = open("/dev/binder", O_RDWR | O_CLOEXEC);
    if (fd < 0 || mmap(NULL, 1 << 17, PROT_READ, MAP_PRIVATE, fd, 0) == MAP_FAILED)
        return 1;
    const struct __attribute__((packed)) {
        uint32_t command;
        struct binder_transaction_data call;
    } ping = {BC_TRANSACTION, {.code = B_PACK_CHARS('_', 'P', 'N', 'G')}};
    uint32_t returns[64];
    struct binder_write_read exchange = {.write_size = sizeof ping,
                                         .write_buffer = (uintptr_t)&ping,
                                         .read_size = sizeof returns,
                                         .read_buffer = (uintptr_t)returns};
    /* The reply is longer than all that comes before it. */
    while (exchange.read_consumed < sizeof ping)
        if (ioctl(fd, BINDER_WRITE_READ, &exchange) < 0)
            return 1;
    printf("%d\n", getpid());
    return 0;
}
