/* Who a process is when /proc does not say, and when its pid has gone to another. */
#include "base/paths.h"
#include "driver/lib/rogue.h"
#include "driver/link/hello.h"
#include "driver/link/identity.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/sched.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>

#ifndef SO_PEERPIDFD
#define SO_PEERPIDFD 77
#endif

enum {
    NOBODY = 65534
};

static bool has_own_mounts;
static bool proc_is_hidden;

/* The test is linked with --wrap=identity_send_proof, so it sees each proof of its own process. */
static struct {
    bool fills_socket;
    unsigned without_room;
    unsigned not_from_root;
} proofs;

int real_send_proof(Link *link) __asm__("__real_identity_send_proof");
int watch_proof(Link *link) __asm__("__wrap_identity_send_proof");

int watch_proof(Link *link) {
    while (proofs.fills_socket && real_send_proof(link) == 0)
        continue;
    const int r = real_send_proof(link);
    proofs.without_room += r == -EAGAIN;
    proofs.not_from_root += geteuid() != 0;
    return r;
}

static int set_up(UNUSED void **state) {
    site_start(0);
    return 0;
}

static int tear_down(void **state) {
    if (proc_is_hidden)
        assert_int_equal(umount("/proc"), 0);
    proc_is_hidden = false;
    return rogue_tear_down(state);
}

/* From the test, the broker and all actors. A sanitizer needs it when a program starts and ends. */
static void hide_proc(void) {
    site_need_root();
    proc_is_hidden = has_own_mounts && mount("none", "/proc", "tmpfs", 0, NULL) == 0;
    if (proc_is_hidden)
        return;
    print_message("skipped: no mount name space of our own\n");
    skip();
}

static Rogue *open_linked_as_root(void) {
    Rogue *rogue = rogue_open_as(0);
    assert_int_equal(rogue_catch_up(rogue), 0);
    rogue_connect(rogue, rogue->manager);
    return rogue;
}

static void send_proof_as(uid_t uid, Link *link) {
    assert_int_equal(seteuid(uid), 0);
    assert_int_equal(identity_send_proof(link), 0);
    assert_int_equal(seteuid(0), 0);
}

static void prove_to_service(Rogue *rogue, uid_t uid) {
    send_proof_as(uid, &rogue->link);
    rogue_write(&rogue->link, MESSAGE_PROOF, "", 0);
}

/* It promises to report a change of uid, and does not. */
static void be_root_then_give_it_up(UNUSED uintptr_t argument) {
    const uid_t stranger = site_stranger();
    struct binder_freeze_info thaw = {.pid = (uint32_t)site.service};
    RawThread thread = client_open_with(ENDPOINT_UID_REPORTED);
    assert_int_equal(service_ask_who(&thread, 0).uid, 0);
    client_echo_fd(&thread);
    assert_int_equal(service_ask_who(&thread, 0).uid, 0);
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_FREEZE, &thaw), 0);

    assert_int_equal(setresuid(stranger, stranger, stranger), 0);
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_FREEZE, &thaw), -EPERM);
    AWAIT(service_ask_who(&thread, 0).uid == NOBODY);
}

static void hidden_root_is_root_until_it_gives_that_up(UNUSED void **state) {
    hide_proc();
    service_start(1);
    actor_run(be_root_then_give_it_up, 0);
}

static void notify_a_stopped_service(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    assert_int_equal(service_ask_who(&thread, 0).uid, 0);
    site.board->step = 1;
    AWAIT(site.board->step == 2);
    proofs.fills_socket = true;
    proofs.without_room = 0;
    for (const uint64_t since = clock_now(); proofs.without_room == 0;) {
        assert_int_equal(client_notify(&thread, 0, SERVICE_ECHO, "", 0), 0);
        assert_true(site_be_patient(since));
    }
}

static void a_socket_too_full_for_another_proof_fails_no_call(UNUSED void **state) {
    hide_proc();
    service_start(1);
    const pid_t sender = actor_start(notify_a_stopped_service, 0);
    AWAIT(site.board->step == 1);
    actor_suspend(site.service);
    site.board->step = 2;
    actor_finish(sender);
}

/* The endpoint is as it would be if another thread had changed the uid and not yet said so. */
static void send_in_the_middle_of_a_uid_change(UNUSED uintptr_t argument) {
    const uid_t stranger = site_stranger();
    RawThread thread = client_open_with(ENDPOINT_UID_REPORTED);
    assert_int_equal(service_ask_who(&thread, 0).uid, 0);
    proofs.not_from_root = 0;
    assert_int_equal(seteuid(stranger), 0);
    AWAIT(service_ask_who(&thread, 0).uid == NOBODY);
    assert_int_equal(proofs.not_from_root, 0);
}

/* Such a proof would cancel the good one before it, and calls that root made would be nobody's. */
static void a_uid_change_in_mid_send_yields_no_false_proof(UNUSED void **state) {
    hide_proc();
    service_start(1);
    actor_run(send_in_the_middle_of_a_uid_change, 0);
}

static void hidden_root_is_nobody_without_a_fresh_proof(UNUSED void **state) {
    hide_proc();
    service_start(1);
    Rogue *rogue = open_linked_as_root();
    assert_int_equal(rogue_ask_who(rogue).uid, NOBODY);
    prove_to_service(rogue, site_stranger());
    assert_int_equal(rogue_ask_who(rogue).uid, NOBODY);

    actor_suspend(site.service);
    Letter letter = rogue_compose(rogue, SERVICE_WHO, NULL, 0);
    Witness witness;
    prove_to_service(rogue, 0);
    rogue_send(rogue, MESSAGE_CALL, &letter);
    kill(site.service, SIGCONT);
    assert_int_equal(rogue_await(rogue, &letter), 0);
    memcpy(&witness, letter.bytes, sizeof witness);
    assert_int_equal(witness.uid, 0);
    AWAIT(rogue_ask_who(rogue).uid == NOBODY);
}

static void a_service_that_loses_sight_asks_for_proofs(UNUSED void **state) {
    service_start(1);
    Rogue *rogue = rogue_open_linked();
    hide_proc();
    assert_int_equal(rogue_ask_who(open_linked_as_root()).uid, NOBODY);
    assert_true(rogue->link.presence->wants_proof);
}

static void a_proof_to_the_broker_serves_for_one_request(UNUSED void **state) {
    site_need_root();
    service_start(1);
    Rogue *rogue = rogue_open_as(0);
    const Request thaw = {.a = site.service, .b = FREEZE_THAW};
    assert_int_equal(rogue_ask(rogue, REQUEST_FREEZE, thaw, NULL, 0), -EPERM);
    send_proof_as(0, &rogue->broker);
    assert_int_equal(rogue_ask(rogue, REQUEST_PROOF, (Request){0}, NULL, 0), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_FREEZE, thaw, NULL, 0), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_FREEZE, thaw, NULL, 0), -EPERM);
}

static void a_proof_counts_with_no_room_for_its_descriptor(UNUSED void **state) {
    hide_proc();
    service_start(1);
    Rogue *rogue = open_linked_as_root();
    assert_int_equal(rogue_ask_who(rogue).uid, NOBODY);
    struct rlimit files;
    assert_int_equal(prlimit(site.service, RLIMIT_NOFILE, NULL, &files), 0);
    const struct rlimit none = {0, files.rlim_max};
    assert_int_equal(prlimit(site.service, RLIMIT_NOFILE, &none, NULL), 0);
    AWAIT((prove_to_service(rogue, 0), rogue_ask_who(rogue).uid == 0));
    assert_int_equal(prlimit(site.service, RLIMIT_NOFILE, &files, NULL), 0);
}

/* Either could be had from a setuid program, or kept from the time as root. */
static void credentials_or_a_descriptor_alone_prove_nothing(UNUSED void **state) {
    site_need_root();
    const int on = 1;
    Rogue *rogue = rogue_open_as(0);
    assert_int_equal(link_send_fds(&rogue->broker, &rogue->broker_memory, 1), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_PROOF, (Request){0}, NULL, 0), -EPERM);

    assert_int_equal(setsockopt(rogue->broker.socket, SOL_SOCKET, SO_PASSCRED, &on, sizeof on), 0);
    assert_int_equal(write(rogue->broker.socket, "\1", 1), 1);
    assert_int_equal(rogue_ask(rogue, REQUEST_PROOF, (Request){0}, NULL, 0), -ECONNRESET);
}

/* The socket stays with us, and the process that has connected it is gone. Gives its pid. */
static pid_t connect_in_child(int socket) {
    char path[PATH_MAX];
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    assert_int_equal(paths_join(path, site.folder, RUNTIME_BROKER_SOCKET), 0);
    memcpy(address.sun_path, path, strnlen(path, sizeof address.sun_path - 1));
    const pid_t pid = fork();
    if (pid == 0)
        _exit(connect(socket, (struct sockaddr *)&address, sizeof address) < 0);
    int status = -1;
    assert_int_equal(waitpid(pid, &status, 0), pid);
    assert_int_equal(status, 0);
    return pid;
}

static bool has_peer_pidfds(void) {
    AUTO_CLOSE int socket = rogue_dial();
    AUTO_CLOSE int pidfd = -1;
    socklen_t size = sizeof pidfd;
    return getsockopt(socket, SOL_SOCKET, SO_PEERPIDFD, &pidfd, &size) == 0;
}

/* A process with just that pid, which ends once `ends` is closed; or -1. */
static pid_t take_pid(pid_t pid, const int ends[2]) {
    struct clone_args arguments = {
        .exit_signal = SIGCHLD, .set_tid = (uintptr_t)&pid, .set_tid_size = 1};
    const pid_t result = (pid_t)syscall(SYS_clone3, &arguments, sizeof arguments);
    if (result == 0) {
        syscall(SYS_close, ends[1]);
        syscall(SYS_read, ends[0], &pid, 1);
        syscall(SYS_exit_group, 0);
    }
    return result;
}

static bool has_hung_up(int socket) {
    return poll(&(struct pollfd){.fd = socket, .events = POLLRDHUP}, 1, 0) == 1;
}

static void a_connection_does_not_pass_to_the_next_owner_of_its_pid(UNUSED void **state) {
    int ends[2];
    if (!has_peer_pidfds()) {
        print_message("skipped: it needs Linux 6.5\n");
        skip();
    }
    AUTO_CLOSE int connection = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    actor_suspend(site.broker);
    const pid_t pid = connect_in_child(connection);
    assert_int_equal(pipe(ends), 0);
    if (take_pid(pid, ends) < 0) {
        print_message("skipped: cannot choose a pid: %s\n", strerror(errno));
        skip();
    }
    kill(site.broker, SIGCONT);
    AWAIT(has_hung_up(connection));
    close(ends[0]);
    close(ends[1]);
    assert_int_equal(waitpid(pid, NULL, 0), pid);
}

/* Takes `proof`. */
static int introduce_program(pid_t pid, int proof) {
    AUTO_CLOSE int file = proof;
    AUTO_CLOSE int connection = rogue_dial();
    Welcome welcome;
    assert_return_code(file, errno);
    assert_int_equal(hello_send(connection, (Hello){.kind = HELLO_PROGRAM, .subject = pid}, file),
                     0);
    return hello_receive(connection, &welcome, NULL, 0);
}

static void an_agent_can_name_only_a_process_whose_memory_it_may_open(UNUSED void **state) {
    char others[32];
    snprintf(others, sizeof others, "/proc/%d/mem", site.broker);
    assert_int_equal(introduce_program(getpid(), open("/proc/self/mem", O_ACCMODE)), 0);
    assert_int_equal(introduce_program(site.broker, open("/proc/self/mem", O_ACCMODE)), -EPERM);
    assert_int_equal(introduce_program(site.broker, open(others, O_PATH)), -EPERM);
    assert_int_equal(introduce_program(site.broker, open("/dev/null", O_ACCMODE)), -EPERM);
    assert_int_equal(introduce_program(0, open("/proc/self/mem", O_ACCMODE)), -EPERM);
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(hidden_root_is_root_until_it_gives_that_up),
        TEST(hidden_root_is_nobody_without_a_fresh_proof),
        TEST(a_socket_too_full_for_another_proof_fails_no_call),
        TEST(a_uid_change_in_mid_send_yields_no_false_proof),
        TEST(a_service_that_loses_sight_asks_for_proofs),
        TEST(a_proof_to_the_broker_serves_for_one_request),
        TEST(a_proof_counts_with_no_room_for_its_descriptor),
        TEST(credentials_or_a_descriptor_alone_prove_nothing),
        TEST(a_connection_does_not_pass_to_the_next_owner_of_its_pid),
        TEST(an_agent_can_name_only_a_process_whose_memory_it_may_open),
    };
    has_own_mounts =
        unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0;
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
