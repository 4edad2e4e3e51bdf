#include "driver/link/identity.h"
#include "base/macros.h"
#include "base/procfs.h"
#include "driver/link/safe-close.h"
#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/stat.h>

/*
 * A proof is credentials together with a descriptor. Credentials alone would also come from a
 * setuid program that was given the socket as its standard error.
 */
typedef union Proof {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(struct ucred)) + CMSG_SPACE(sizeof(int))];
} Proof;

static bool proc_is_ours(void) {
    char own[16] = "";
    return readlink("/proc/self", own, sizeof own - 1) > 0 && strtol(own, NULL, 10) == getpid();
}

int identity_read_uid(pid_t pid, uid_t *uid) {
    struct stat status;
    if (pid <= 0)
        return -EACCES;
    /* Unlike the files in it, the folder belongs to that uid even if the process is not dumpable.
     */
    if (!proc_is_ours() || stat(procfs_folder(pid).text, &status) < 0)
        return kill(pid, 0) < 0 && errno == ESRCH ? -ESRCH : -EACCES;
    *uid = status.st_uid;
    return 0;
}

static void fill_header(struct cmsghdr *header, int type, const void *data, size_t size) {
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = type;
    header->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(header), data, size);
}

typedef struct Claim {
    int socket;
    struct ucred sender;
} Claim;

/* The ids are the calling thread's, which may have given up root alone. */
static Claim claim_of(const Link *link) {
    return (Claim){link->socket, {getpid(), geteuid(), getegid()}};
}

static int send_stamped(const Claim *claim, int marker) {
    uint8_t carrier = LINK_CARRIER;
    Proof proof = {.bytes = {0}};
    struct iovec part = {.iov_base = &carrier, .iov_len = 1};
    struct msghdr message = {
        .msg_iov = &part, .msg_iovlen = 1, .msg_control = &proof, .msg_controllen = sizeof proof};
    fill_header(&proof.header, SCM_CREDENTIALS, &claim->sender, sizeof claim->sender);
    fill_header(CMSG_NXTHDR(&message, &proof.header), SCM_RIGHTS, &marker, sizeof marker);
    return sendmsg(claim->socket, &message, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

static int send_proof(void *claim) {
    AUTO_CLOSE int marker = eventfd(0, EFD_CLOEXEC);
    return marker < 0 ? -errno : send_stamped(claim, marker);
}

int identity_send_proof(Link *link) {
    Claim claim = claim_of(link);
    return private_table_run(link->table, send_proof, &claim);
}

int identity_send_own_pair(const Link *link) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    const Claim claim = claim_of(link);
    const int r = send_stamped(&claim, ends[0]);
    close(ends[0]);
    close(ends[1]);
    return r;
}

static void pass_credentials(int socket, int on) {
    setsockopt(socket, SOL_SOCKET, SO_PASSCRED, &on, sizeof on);
}

/* There is room for the credentials alone, so the descriptors stay on the socket. */
struct ucred identity_next_byte_sender(int socket) {
    uint8_t byte;
    Proof proof = {.bytes = {0}};
    struct ucred sender;
    struct iovec part = {.iov_base = &byte, .iov_len = 1};
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = &proof,
                             .msg_controllen = CMSG_LEN(sizeof sender)};
    pass_credentials(socket, true);
    const ssize_t got = recvmsg(socket, &message, MSG_DONTWAIT | MSG_PEEK);
    pass_credentials(socket, false);
    memcpy(&sender, CMSG_DATA(&proof.header), sizeof sender);
    return got == 1 && proof.header.cmsg_type == SCM_CREDENTIALS ? sender
                                                                 : (struct ucred){.uid = (uid_t)-1};
}

typedef struct Check {
    Link *link;
    uid_t root;
} Check;

static int take_proof(void *argument) {
    const Check *check = argument;
    Link *link = check->link;
    if (!link_skip_doorbells(link))
        return -EBADMSG;
    const bool is_roots = identity_next_byte_sender(link->socket).uid == check->root;
    int marker = -1;
    const int r = link_receive_fds(link, &marker, 1);
    /* A descriptor that found no room has come all the same. */
    if (r < 0 && r != -EMFILE)
        return r;
    if (r == 0)
        safe_close(&marker, 1);
    return is_roots ? 0 : -EPERM;
}

int identity_take_proof(Link *link, uid_t root) {
    return private_table_run(link->table, take_proof, &(Check){link, root});
}
