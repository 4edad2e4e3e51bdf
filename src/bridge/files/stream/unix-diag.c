#include "bridge/files/stream/unix-diag.h"
#include "base/macros.h"
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <sys/socket.h>

typedef struct DiagRequest {
    struct nlmsghdr header;
    struct unix_diag_req body;
} DiagRequest;

/* The attribute that was asked for comes first. */
typedef struct DiagAnswer {
    struct nlmsghdr header;
    struct unix_diag_msg body;
    struct nlattr attribute;
    struct unix_diag_rqlen queues;
} DiagAnswer;

ssize_t unix_diag_count_unread(uint32_t inode) {
    const DiagRequest request = {{.nlmsg_len = sizeof request,
                                  .nlmsg_type = SOCK_DIAG_BY_FAMILY,
                                  .nlmsg_flags = NLM_F_REQUEST},
                                 {.sdiag_family = AF_UNIX,
                                  .udiag_ino = inode,
                                  .udiag_show = UDIAG_SHOW_RQLEN,
                                  .udiag_cookie = {UINT32_MAX, UINT32_MAX}}};
    DiagAnswer answer;
    AUTO_CLOSE int fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    if (fd < 0 || send(fd, &request, sizeof request, 0) < 0 ||
        recv(fd, &answer, sizeof answer, MSG_DONTWAIT) != sizeof answer ||
        answer.header.nlmsg_type != SOCK_DIAG_BY_FAMILY ||
        answer.attribute.nla_type != UNIX_DIAG_RQLEN)
        return -1;
    return answer.queues.udiag_rqueue;
}
