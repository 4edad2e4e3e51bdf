#include "driver/link/identity.h"
#include "base/macros.h"
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

bool identity_read_uid(pid_t pid, uid_t *uid) {
    static const char heading[] = "\nUid:\t";
    char text[1024];
    snprintf(text, sizeof text, "/proc/%d/status", pid);
    AUTO_CLOSE int fd = open(text, O_RDONLY | O_CLOEXEC);
    const ssize_t size = fd < 0 ? -1 : read(fd, text, sizeof text - 1);
    if (size <= 0)
        return false;
    text[size] = '\0';
    const char *line = strstr(text, heading);
    const char *effective = line ? strchr(line + strlen(heading), '\t') : NULL;
    if (effective)
        *uid = (uid_t)strtoul(effective, NULL, 10);
    return effective != NULL;
}
