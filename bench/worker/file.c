#include "file.h"

#include <fcntl.h>
#include <stdio.h>

static void write_at(int fd, const Message *message, uint64_t position) {
    if (pwrite(fd, message->bytes, message->size, (off_t)position) != (ssize_t)message->size)
        die("cannot write the file to be sent");
}

int file_open_with(const Order *order, const Message *message) {
    static int file = -1;
    if (file < 0) {
        file = must_libc(open(order->folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600), "make a file");
        for (uint64_t position = 0; position < order->file_size; position += message->size)
            write_at(file, message, position);
        must_libc(fsync(file), "write the file to its disk");
    }
    write_at(file, message, order->file_size - message->size);
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", file);
    return must_libc(open(path, O_RDONLY | O_CLOEXEC), "open the file");
}
