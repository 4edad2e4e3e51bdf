/*
 * control-client FOLDER TEXT: sends that to the control socket, and prints the answer.
 * control-client FOLDER: makes more connections than there is room for, and leaves each unfinished.
 */
#include "base/file.h"
#include "base/socket.h"
#include "config/handoff.h"
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

enum {
    IDLE_CONNECTIONS = 100
};

static int send_text(const char *folder, const char *text) {
    const int fd = socket_connect(folder, RUNTIME_CONTROL_SOCKET, SOCK_STREAM);
    if (fd >= 0)
        send(fd, text, strlen(text), MSG_NOSIGNAL);
    return fd;
}

int main(int argc, char **argv) {
    if (argc == 3) {
        AUTO_CLOSE int fd = send_text(argv[1], argv[2]);
        char answer[4096];
        const ssize_t size = read(fd, answer, sizeof answer);
        return size <= 0 || file_write_all(STDOUT_FILENO, answer, (size_t)size) < 0;
    }
    for (int i = 0; i < IDLE_CONNECTIONS; i++)
        if (argc != 2 || send_text(argv[1], i % 2 ? "{\"comm" : "") < 0)
            return 1;
    dprintf(STDOUT_FILENO, "connected\n");
    return pause();
}
