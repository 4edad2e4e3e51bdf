/* print-notices PATH: stands in for systemd, and prints each message that comes to that socket. */
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>

int main(int argc, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const int fd = socket(AF_UNIX, SOCK_DGRAM, 0);
    if (argc != 2 || fd < 0)
        return 2;
    snprintf(address.sun_path, sizeof address.sun_path, "%s", argv[1]);
    if (bind(fd, (const struct sockaddr *)&address, sizeof address) < 0)
        return 1;
    char message[256];
    for (ssize_t size = 0; (size = recv(fd, message, sizeof message, 0)) > 0; fflush(stdout))
        printf("%.*s\n", (int)size, message);
    return 1;
}
