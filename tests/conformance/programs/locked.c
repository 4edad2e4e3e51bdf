/*
 * locked before|after NAME...: calls each service through libbindermesh, with mlockall before or
 * after that, and prints how many KiB are locked.
 */
#include <bindermesh/bindermesh.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static void lock_if(int condition) {
    if (condition && mlockall(MCL_CURRENT | MCL_FUTURE) < 0) {
        perror("mlockall");
        exit(1);
    }
}

static void print_locked(void) {
    FILE *status = fopen("/proc/self/status", "re");
    if (!status)
        return;
    for (char line[256]; fgets(line, sizeof line, status);)
        if (strncmp(line, "VmLck:", strlen("VmLck:")) == 0)
            printf("%ld\n", strtol(line + strlen("VmLck:"), NULL, 10));
    fclose(status);
}

int main(int argc, char **argv) {
    if (argc < 2)
        return 2;
    lock_if(strcmp(argv[1], "before") == 0);
    bm_connection *connection = NULL;
    int status = bm_connect(&connection);
    for (int i = 2; i < argc && status == 0; i++) {
        bm_object *service = NULL;
        status = bm_get_service(connection, argv[i], &service) ?: bm_ping(service);
    }
    if (status != 0) {
        fprintf(stderr, "locked: %s\n", bm_last_error());
        return 1;
    }
    lock_if(strcmp(argv[1], "after") == 0);
    print_locked();
    return 0;
}
