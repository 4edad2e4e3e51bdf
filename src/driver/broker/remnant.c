#include "driver/broker/remnant.h"
#include "driver/broker/user.h"
#include <linux/sockios.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>

struct Remnant {
    uint64_t id;
    UT_hash_handle by_id;
    User *user;
    int socket;
    uint64_t handovers;
};

TABLE_DEFINE(remnant_table, Remnant, id, by_id)

/* When the kernel reports the last message gone, it may still count one byte of it. */
static bool has_unread(const Remnant *remnant) {
    int bytes = 0;
    return ioctl(remnant->socket, SIOCOUTQ, &bytes) == 0 && bytes > 1;
}

static void remnant_deinit(Remnant *remnant) {
    link_socket_close(&remnant->socket);
    remnant->user->used[QUOTA_HANDOVERS] -= remnant->handovers;
    user_refund(remnant->user, QUOTA_OPENS);
    user_settle(remnant->user);
}

static bool keep(Broker *broker, const Remnant *remnant) {
    shutdown(remnant->socket, SHUT_RDWR);
    epoll_ctl(broker->epoll, EPOLL_CTL_DEL, remnant->socket, NULL);
    if (broker_watch(broker, remnant->socket, EPOLLOUT | EPOLLET, SOURCE_SOCKET, remnant->id) < 0)
        return false;
    Remnant *copy = malloc(sizeof *copy);
    if (!copy)
        return false;
    *copy = *remnant;
    if (remnant_table_add(&broker->remnants, copy))
        return true;
    free(copy);
    return false;
}

void remnant_leave(Proc *proc) {
    Remnant remnant = {.id = proc->id,
                       .user = proc->user,
                       .socket = fd_take(&proc->socket),
                       .handovers = proc->handovers};
    if (!has_unread(&remnant) || !keep(proc->broker, &remnant))
        remnant_deinit(&remnant);
}

static void remnant_free(Broker *broker, Remnant *remnant) {
    remnant_table_remove(&broker->remnants, remnant);
    remnant_deinit(remnant);
    free(remnant);
}

void remnant_review(Broker *broker, uint64_t id) {
    Remnant *remnant = remnant_table_find(broker->remnants, id);
    if (remnant && !has_unread(remnant))
        remnant_free(broker, remnant);
}

void remnant_free_all(Broker *broker) {
    TABLE_FOR_EACH (remnant, broker->remnants, Remnant, by_id)
        remnant_free(broker, remnant);
}
