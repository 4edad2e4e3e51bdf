#include "driver/broker/unread-connection.h"
#include "driver/broker/client-socket.h"
#include "driver/broker/quota.h"
#include <linux/sockios.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>

TABLE_DEFINE(unread_connection_table, UnreadConnection, id, by_id)

/* When the kernel reports the last message gone, it may still count one byte of it. */
static bool has_unread(const UnreadConnection *connection) {
    int bytes = 0;
    return ioctl(connection->socket, SIOCOUTQ, &bytes) == 0 && bytes > 1;
}

static void unread_connection_deinit(UnreadConnection *connection) {
    client_socket_close(connection->user, &connection->socket);
    connection->user->used[QUOTA_HANDOVERS] -= connection->handovers;
    user_refund(connection->user, QUOTA_OPENS);
    user_settle(connection->user);
}

bool unread_connection_add(Broker *broker, const UnreadConnection *connection) {
    if (broker_watch(broker, connection->socket, EPOLLOUT | EPOLLET, SOURCE_SOCKET,
                     connection->id) < 0)
        return false;
    UnreadConnection *copy = malloc(sizeof *copy);
    if (!copy)
        return false;
    *copy = *connection;
    if (unread_connection_table_add(&broker->unread_connections, copy))
        return true;
    free(copy);
    return false;
}

static bool keep(Broker *broker, const UnreadConnection *connection) {
    shutdown(connection->socket, SHUT_WR);
    client_socket_stop_reading(connection->user, connection->socket);
    epoll_ctl(broker->epoll, EPOLL_CTL_DEL, connection->socket, NULL);
    return unread_connection_add(broker, connection);
}

void unread_connection_take(Proc *proc) {
    UnreadConnection connection = {.id = proc->id,
                                   .user = proc->user,
                                   .socket = fd_take(&proc->socket),
                                   .handovers = proc->handovers};
    if (!has_unread(&connection) || !keep(proc->broker, &connection))
        unread_connection_deinit(&connection);
}

static void unread_connection_free(Broker *broker, UnreadConnection *connection) {
    unread_connection_table_remove(&broker->unread_connections, connection);
    unread_connection_deinit(connection);
    free(connection);
}

void unread_connection_review(Broker *broker, uint64_t id) {
    UnreadConnection *connection = unread_connection_table_find(broker->unread_connections, id);
    if (connection && !has_unread(connection))
        unread_connection_free(broker, connection);
}

void unread_connection_free_all(Broker *broker) {
    TABLE_FOR_EACH (connection, broker->unread_connections, UnreadConnection, by_id)
        unread_connection_free(broker, connection);
}
