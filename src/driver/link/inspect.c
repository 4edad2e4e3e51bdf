#include "driver/link/inspect.h"
#include "driver/link/hello.h"
#include <errno.h>
#include <sys/stat.h>

static int fetch_text(const char *runtime_dir, Hello hello, Buffer *text) {
    Welcome welcome;
    int received = -1;
    AUTO_CLOSE int socket = hello_exchange(runtime_dir, hello, &welcome, &received, 1);
    if (socket < 0)
        return socket;
    AUTO_CLOSE int file = received;
    struct stat status;
    if (fstat(file, &status) < 0)
        return -errno;
    const size_t size = (size_t)status.st_size;
    if (buffer_reserve(text, size + 1) < 0)
        return -ENOMEM;
    if (pread(file, text->data + text->size, size, 0) != status.st_size)
        return -EIO;
    text->size += size;
    text->data[text->size] = '\0';
    return 0;
}

int inspect_driver(const char *runtime_dir, InspectView view, Buffer *text) {
    return fetch_text(runtime_dir, (Hello){.kind = HELLO_INSPECT, .subject = view}, text);
}

int inspect_process(const char *runtime_dir, pid_t pid, Buffer *text) {
    return fetch_text(runtime_dir, (Hello){.kind = HELLO_PROCESS_LOG, .subject = (uint32_t)pid},
                      text);
}
