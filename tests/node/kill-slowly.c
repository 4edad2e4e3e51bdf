/*
 * kill-slowly PID: kills that process, whose parent hears of it only when this program is killed in
 * turn. A tracer comes before the parent, and this one never waits.
 */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ptrace.h>
#include <unistd.h>

enum {
    LIFE_SECONDS = 300
};

int main(int argc, char **argv) {
    const pid_t pid = argc == 2 ? (pid_t)strtol(argv[1], NULL, 10) : 0;
    if (pid <= 0)
        return 2;
    if (ptrace(PTRACE_SEIZE, pid, NULL, NULL) < 0 || kill(pid, SIGKILL) < 0) {
        perror("kill-slowly");
        return 1;
    }
    sleep(LIFE_SECONDS);
    return 1;
}
