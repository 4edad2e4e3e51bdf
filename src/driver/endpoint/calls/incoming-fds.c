#include "driver/endpoint/calls/incoming-fds.h"
#include "base/socket.h"
#include "driver/link/safe-close.h"
#include <errno.h>

static void close_numbers(PrivateTable *table, bool are_private, uid_t sender, const int *numbers,
                          size_t count) {
    if (are_private && table)
        private_table_close(table, numbers, count);
    else if (count > 0)
        safe_close_from(sender, numbers, count);
}

/* `fds` may be NULL to close them. */
static int fetch(PeerProcess *peer, size_t count, ReceivedFd *fds, size_t *kept) {
    Waits *waits = peer->peers->waits;
    const bool is_refused = count > 0 && !safe_close_has_room(peer->uid);
    int result = 0;
    for (size_t left = count; left > 0 && result != -EBADMSG;) {
        int batch[SOCKET_MAX_FDS];
        bool are_private;
        const size_t size = MIN(left, SOCKET_MAX_FDS);
        const int fetched =
            link_fetch_fds(&peer->link, peer->uid, batch, is_refused ? 0 : size, &are_private);
        const int r = is_refused ? -EMFILE : fetched;
        waits->presence_is_spent = true; /* doorbell bytes came off the socket too */
        for (size_t i = 0; i < size && r == 0 && fds; i++)
            fds[(*kept)++] = (ReceivedFd){.number = batch[i], .is_private = are_private};
        if (r == 0 && !fds)
            close_numbers(waits->table, are_private, peer->uid, batch, size);
        result = r < 0 ? r : result;
        left -= size;
    }
    return result;
}

int incoming_fds_fetch(Transaction *transaction) {
    Calls *calls = transaction->calls;
    const size_t count = transaction->message.fd_count;
    transaction->fds = malloc(count * sizeof *transaction->fds);
    transaction->fds_sender = transaction->from->uid;
    const int r = fetch(transaction->from, count, transaction->fds, &transaction->fd_count);
    if (!private_table_is_current(calls->waits->table))
        list_append(&calls->exposed, &transaction->in_exposed);
    return r == 0 && !transaction->fds ? -ENOMEM : r;
}

int incoming_fds_discard(PeerProcess *peer, size_t count) {
    return fetch(peer, count, NULL, NULL);
}

static bool is_in(const ReceivedFd *fd, bool private_table) {
    return fd->number >= 0 && !fd->is_given && fd->is_private == private_table;
}

static size_t list_numbers(const Transaction *transaction, bool private_table,
                           int numbers[MAX_QUEUED_FDS]) {
    size_t count = 0;
    for (size_t i = 0; i < transaction->fd_count; i++)
        if (is_in(&transaction->fds[i], private_table))
            numbers[count++] = transaction->fds[i].number;
    return count;
}

/* Those that list_numbers gave are now in the other table under `numbers`, or lost if it is NULL.
 */
static void note_move(Transaction *transaction, bool from_private_table, const int *numbers) {
    for (size_t i = 0; i < transaction->fd_count; i++) {
        ReceivedFd *fd = &transaction->fds[i];
        if (is_in(fd, from_private_table)) {
            fd->number = numbers ? *numbers++ : -1;
            fd->is_private = !from_private_table;
        }
    }
}

void incoming_fds_hide(Transaction *transaction) {
    int exposed[MAX_QUEUED_FDS];
    int hidden[MAX_QUEUED_FDS];
    const size_t count = list_numbers(transaction, false, exposed);
    if (count == 0)
        return;
    memcpy(hidden, exposed, count * sizeof *exposed);
    const int r = private_table_copy_in(transaction->calls->waits->table, hidden, count);
    note_move(transaction, false, r == 0 ? hidden : NULL);
    safe_close(exposed, count);
}

bool incoming_fds_give(Transaction *transaction) {
    Program *program = transaction->calls->waits->program;
    for (size_t i = 0; i < transaction->fd_count && transaction->fds[i].number >= 0; i++) {
        ReceivedFd *fd = &transaction->fds[i];
        if (fd->is_given)
            continue;
        const int number = program->calls->give_fd(program, fd->number);
        if (number == -EINTR)
            return false;
        safe_close(&fd->number, 1);
        fd->number = MAX(number, -1);
        fd->is_given = true;
        if (number < 0)
            break;
    }
    return true;
}

static bool install(Transaction *transaction) {
    int numbers[MAX_QUEUED_FDS];
    const size_t count = list_numbers(transaction, true, numbers);
    if (private_table_move_out(transaction->calls->waits->table, numbers, count) < 0)
        return false;
    note_move(transaction, true, numbers);
    for (size_t i = 0; i < transaction->fd_count; i++) {
        const ReceivedFd *fd = &transaction->fds[i];
        if (fd->number < 0)
            return false;
        memcpy(fd->position, &fd->number, sizeof fd->number);
    }
    list_unlink(&transaction->in_exposed);
    return true;
}

bool incoming_fds_install(Transaction *transaction) {
    return LIKELY(transaction->fd_count == 0) || install(transaction);
}

void incoming_fds_free(Transaction *transaction) {
    const Calls *calls = transaction->calls;
    list_unlink(&transaction->in_exposed);
    /* When an open ends, the kernel leaves the program all that it has read. */
    for (size_t i = 0; i < transaction->fd_count && transaction->read; i++)
        if (!transaction->fds[i].closes_with_buffer || calls->broker->closing)
            transaction->fds[i].number = -1;
    for (size_t i = 0; i < transaction->fd_count; i++)
        if (transaction->fds[i].is_given && transaction->fds[i].number >= 0)
            calls->waits->program->calls->close_fd(calls->waits->program,
                                                   transaction->fds[i].number);
    int numbers[MAX_QUEUED_FDS];
    const uid_t sender = transaction->fds_sender;
    close_numbers(calls->waits->table, true, sender, numbers,
                  list_numbers(transaction, true, numbers));
    close_numbers(calls->waits->table, false, sender, numbers,
                  list_numbers(transaction, false, numbers));
    free(transaction->fds);
}
