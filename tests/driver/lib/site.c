#include "driver/lib/site.h"
#include "base/paths.h"
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
    MAX_ACTORS = 1024,
    PATIENCE_SECONDS = 60,
    STRANGER = 54321,
};

Site site;
static pid_t actors[MAX_ACTORS];

bool site_be_patient(uint64_t since) {
    const uint64_t waited = clock_now() - since;
    usleep((useconds_t)MIN(50 + waited / NS_PER_US / 4, 20000));
    return waited < PATIENCE_SECONDS * NS_PER_SECOND;
}

uid_t site_stranger(void) {
    static bool told;
    if (getuid() == 0)
        return STRANGER;
    if (!told)
        print_message("not root: the stranger has the same uid as everybody else\n");
    told = true;
    return getuid();
}

void site_need_root(void) {
    if (getuid() == 0)
        return;
    print_message("skipped: only root can have processes of two users\n");
    skip();
}

void site_need_speed(void) {
#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
    print_message("skipped: a sanitizer makes so many objects too slow\n");
    skip();
#endif
}

static pid_t *actor_slot(pid_t pid) {
    size_t i = 0;
    while (i < MAX_ACTORS - 1 && actors[i] != pid)
        i++;
    assert_int_equal(actors[i], pid);
    return &actors[i];
}

pid_t actor_start_as(uid_t uid, Role *role, uintptr_t argument) {
    pid_t *slot = actor_slot(0);
    fflush(NULL);
    const pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid > 0)
        return *slot = pid;

    /* Otherwise a failure would go on to run the remaining tests in this copy. */
    setenv("CMOCKA_TEST_ABORT", "1", 1);
    setvbuf(stdout, NULL, _IONBF, 0);
    closefrom(STDERR_FILENO + 1);
    assert_int_equal(setresuid(uid, uid, uid), 0);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    role(argument);
    _exit(EXIT_SUCCESS);
}

pid_t actor_start(Role *role, uintptr_t argument) {
    return actor_start_as(getuid(), role, argument);
}

/* Gives its wait status. One that does not end in time is killed. */
static int reap(pid_t pid) {
    int status = 0;
    for (const uint64_t since = clock_now(); waitpid(pid, &status, WNOHANG) == 0;)
        if (!site_be_patient(since))
            kill(pid, SIGKILL);
    *actor_slot(pid) = 0;
    return status;
}

void actor_finish(pid_t pid) {
    assert_int_equal(reap(pid), 0);
}

void actor_run(Role *role, uintptr_t argument) {
    actor_finish(actor_start(role, argument));
}

void actor_kill(pid_t pid) {
    kill(pid, SIGKILL);
    assert_int_equal(reap(pid), SIGKILL);
}

void actor_suspend(pid_t pid) {
    int status = 0;
    kill(pid, SIGSTOP);
    assert_int_equal(waitpid(pid, &status, WUNTRACED), pid);
    assert_true(WIFSTOPPED(status));
}

static void be_broker(uintptr_t files) {
    char path[PATH_MAX];
    char number[16];
    int ends[2];
    if (files > 0)
        assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){files, files}), 0);
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(write(ends[1], site.token, sizeof site.token), sizeof site.token);
    close(ends[1]);
    snprintf(number, sizeof number, "%d", ends[0]);
    assert_int_equal(paths_join(path, getenv("BUILD_DIR") ?: ".", "bindermesh-broker"), 0);
    execl(path, path, "--runtime-dir", site.folder, "--token-fd", number, NULL);
    fail_msg("cannot run %s", path);
}

static Buffer view_text;

static int load_view(InspectView view) {
    view_text.size = 0;
    return inspect_driver(site.folder, view, &view_text);
}

const char *site_view(InspectView view) {
    assert_int_equal(load_view(view), 0);
    return (const char *)view_text.data;
}

int64_t site_field(const char *text, const char *marker, const char *key) {
    char wanted[64];
    const char *line = strstr(text, marker);
    if (!line)
        return -1;
    while (line > text && line[-1] != '\n')
        line--;
    const size_t length = (size_t)snprintf(wanted, sizeof wanted, " %s=", key);
    const char *field = memmem(line, strcspn(line, "\n"), wanted, length);
    return field ? strtoll(field + length, NULL, 0) : -1;
}

void site_start(rlim_t files) {
    uint32_t seed = (uint32_t)getpid();
    alarm(8 * PATIENCE_SECONDS);
    site = (Site){.folder = "/tmp/bindermesh-driver-XXXXXX"};
    site_fill(site.token, sizeof site.token, &seed);
    site.board =
        mmap(NULL, sizeof *site.board, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    assert_true(site.board != MAP_FAILED);
    sem_init(&site.board->bystander_doorbell, 1, 0);
    assert_non_null(mkdtemp(site.folder));
    assert_int_equal(chmod(site.folder, 0755), 0);
    site.broker = actor_start(be_broker, files);
    AWAIT(load_view(INSPECT_STATS) == 0);
}

static bool broker_holds_nothing(void) {
    static const char *const kinds[] = {"kind=proc", "kind=link", "kind=node", "kind=ref"};
    if (load_view(INSPECT_STATS) < 0)
        return false;
    const char *text = (const char *)view_text.data;
    for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
        if (site_field(text, kinds[i], "made") < 0 ||
            site_field(text, kinds[i], "made") != site_field(text, kinds[i], "freed"))
            return false;
    return true;
}

static bool ends_well(pid_t pid, const char *name) {
    /* SIGCONT first: later it could cancel the stop by which a leak checker attaches at exit. */
    kill(pid, SIGCONT);
    kill(pid, SIGTERM);
    const int status = reap(pid);
    if (status != 0)
        print_error("the %s ended with wait status %#x\n", name, status);
    return status == 0;
}

static bool broker_ends_well(void) {
    bool patient = true;
    kill(site.broker, SIGCONT);
    for (const uint64_t since = clock_now(); patient && !broker_holds_nothing();)
        patient = site_be_patient(since);
    if (!patient)
        print_error("the broker still holds something:\n%.*s\n", (int)MIN(view_text.size, 512),
                    (const char *)view_text.data);
    return ends_well(site.broker, "broker") && patient;
}

int site_stop(UNUSED void **state) {
    char path[PATH_MAX];
    bool well = true;
    site.board->gate_is_open = true;
    for (size_t i = 0; i < MAX_ACTORS; i++) {
        if (actors[i] == 0 || actors[i] == site.broker || actors[i] == site.service)
            continue;
        kill(actors[i], SIGKILL);
        const int status = reap(actors[i]);
        well &= status == 0 || status == SIGKILL;
    }
    well &= site.service == 0 || ends_well(site.service, "service");
    well &= site.broker == 0 || broker_ends_well();

    if (paths_join(path, site.folder, RUNTIME_BROKER_SOCKET) == 0)
        unlink(path);
    rmdir(site.folder);
    munmap(site.board, sizeof *site.board);
    buffer_deinit(&view_text);
    return well ? 0 : -1;
}

uint32_t site_random(uint32_t *seed) {
    *seed = *seed * 1664525 + 1013904223;
    return *seed >> 8;
}

void site_fill(void *bytes, size_t size, uint32_t *seed) {
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)bytes)[i] = (uint8_t)(site_random(seed) >> 8);
}
