/* take-handle-zero DEVICE: a context manager that is not ours. It answers every call with 0. */
#include "conformance/raw.h"
#include <stdio.h>
#include <sys/ioctl.h>

static void answer(RawThread *thread, const RawReturn *item) {
    if (item->command != BR_TRANSACTION)
        return;
    raw_free(thread, &item->transaction);
    if (item->transaction.flags & TF_ONE_WAY)
        return;
    const uint32_t zero = 0;
    const RawTransaction reply = raw_plain_transaction(0, 0, 0, &zero, sizeof zero);
    raw_reply(thread, &reply);
}

int main(int argc, char **argv) {
    RawDevice device;
    int32_t unused = 0;
    if (argc != 2 || raw_open(&device, argv[1], RAW_MAP_SIZE) < 0 ||
        ioctl(device.fd, BINDER_SET_CONTEXT_MGR, &unused) < 0) {
        perror("cannot take handle 0");
        return 1;
    }
    puts("took handle 0");
    fflush(stdout);
    RawThread thread = {.fd = device.fd, .handler = answer};
    raw_put(&thread, BC_ENTER_LOOPER, NULL);
    while (raw_serve(&thread) == 0)
        continue;
    return 1;
}
