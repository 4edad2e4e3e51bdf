#include "bridge/parcels/descriptors.h"
#include "bridge/files/eventfd/eventfds.h"
#include "bridge/files/open-file.h"
#include "bridge/files/stream/streams.h"
#include <errno.h>
#include <fcntl.h>

const char *descriptor_attach(Parcel *parcel, Peer *payer, int fd) {
    const int duplicate =
        parcel_charge_descriptor(parcel, payer) ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (duplicate < 0)
        return "the bridge has no descriptor to spare";
    parcel_add_attachment(parcel, ATTACHMENT_DESCRIPTOR)->fd = duplicate;
    return NULL;
}

static Attachment *first_unread(const Parcel *parcel) {
    Attachment *attachment = parcel->attachments + parcel->n_attachments;
    for (size_t left = parcel->n_unread; left > 0;)
        left -= (--attachment)->kind == ATTACHMENT_FILE;
    return attachment;
}

static void append_copy(Parcel *parcel, const FileJobResult *copy) {
    const size_t start = parcel->size;
    const size_t size = copy->bytes.size;
    parcel_keep(parcel);
    parcel->size += ALIGN_UP(size, 8);
    parcel->bytes = parcel->owned = memory_resize(parcel->owned, parcel->size);
    memcpy(parcel->owned + start, copy->bytes.data, size);
    memset(parcel->owned + start + size, 0, parcel->size - start - size);
    Attachment *attachment = first_unread(parcel);
    attachment->size = size;
    attachment->position = copy->position;
    parcel->n_unread--;
}

static const char *copy_files(Parcel *parcel, Waiter *waiter) {
    FileJobResult copy;
    if (parcel->reading && file_job_finish(&parcel->reading, &copy)) {
        if (copy.error == 0)
            append_copy(parcel, &copy);
        buffer_deinit(&copy.bytes);
        if (copy.error < 0)
            return copy.error == -EFBIG       ? "a file is too large for a peer of that version"
                   : copy.error == -ETIMEDOUT ? "a file's file system does not answer"
                                              : "a file could not be read";
    }
    if (!parcel->reading && parcel->n_unread > 0)
        parcel->reading = file_job_read(fd_take(&first_unread(parcel)->fd), parcel->sender.uid,
                                        MAX_PARCEL_SIZE - parcel->size, waiter);
    return NULL;
}

static const char *choose_form(Parcel *parcel, Attachment *attachment, Peer *peer) {
    mirror_unref(&attachment->sent_mirror);
    if (attachment->fd < 0)
        return "the bridge has no descriptor, stream or room for a file to spare";
    const char *error = descriptor_classify(peer, attachment->fd, &attachment->sent_as);
    if (error)
        return error;
    const DescriptorKind kind = attachment->sent_as;
    if (kind.form == FORM_COPY) {
        attachment->kind = ATTACHMENT_FILE;
        parcel->n_unread++;
    } else if (kind.form == FORM_MIRROR) {
        attachment->sent_mirror = mirror_offer(peer, attachment->fd, kind.mode, parcel->sender);
        parcel->moment = shared_next_moment(peer->shared);
        if (!attachment->sent_mirror)
            return "too many files are shared with the peer";
    } else if (kind.form == FORM_STREAM) {
        stream_set_mark(peer, stream_find_returnable(peer, attachment->fd, kind.mode));
    }
    return NULL;
}

/* A parcel that waits may come to go to another peer. */
static const char *choose_forms(Parcel *parcel, Peer *peer) {
    peer_unref(parcel->destination);
    parcel->destination = peer_ref(peer);
    const char *error = NULL;
    for (size_t i = 0; i < parcel->n_attachments && !error; i++)
        if (parcel->attachments[i].kind == ATTACHMENT_DESCRIPTOR)
            error = choose_form(parcel, &parcel->attachments[i], peer);
    return error;
}

static void sync_attachment(Attachment *attachment, Peer *peer, SyncRequest *request) {
    DescriptorKind *kind = &attachment->sent_as;
    if (attachment->sent_mirror && mirror_wants_stream(attachment->sent_mirror)) {
        mirror_unref(&attachment->sent_mirror);
        kind->form = FORM_STREAM;
    }
    if (attachment->sent_mirror)
        mirror_sync(attachment->sent_mirror, request);
    else if (kind->form == FORM_STREAM)
        request->must_wait |= stream_wait_for_mark(
            peer, stream_find_returnable(peer, attachment->fd, kind->mode), request->waiter);
}

static void on_synced(Waiter *waiter) {
    Waiter *owner = CONTAINER_OF(waiter, ParcelWaiter, waiter)->owner;
    waiter_cancel(owner);
    owner->resume(owner);
}

const char *descriptors_prepare(Parcel *parcel, Peer *peer, Waiter *waiter) {
    parcel->is_unready = false;
    if (parcel->n_attachments == 0 && !shared_fds_need_sync(peer, parcel->sender))
        return NULL;
    const char *error = parcel->destination == peer ? NULL : choose_forms(parcel, peer);
    error = error ? error : copy_files(parcel, waiter);
    parcel->is_unready = !error && parcel->n_unread > 0;
    if (error || parcel->is_unready)
        return error;
    if (!parcel->waiter) {
        parcel->waiter = memory_zeroed(sizeof *parcel->waiter);
        waiter_init(&parcel->waiter->waiter, on_synced);
    }
    parcel->waiter->owner = waiter;
    waiter_cancel(&parcel->waiter->waiter);
    SyncRequest request = {parcel->sender, parcel->moment, .waiter = &parcel->waiter->waiter};
    for (size_t i = 0; i < parcel->n_attachments; i++)
        if (parcel->attachments[i].kind == ATTACHMENT_DESCRIPTOR)
            sync_attachment(&parcel->attachments[i], peer, &request);
    shared_fds_sync(peer, &request);
    parcel->is_unready = !request.error && request.must_wait;
    return request.error;
}

static size_t count_form(const Parcel *parcel, DescriptorForm form) {
    size_t count = 0;
    for (size_t i = 0; i < parcel->n_attachments; i++)
        count += parcel->attachments[i].kind == ATTACHMENT_DESCRIPTOR &&
                 parcel->attachments[i].sent_as.form == form;
    return count;
}

const char *descriptors_find_shortage(const Parcel *parcel, const Peer *peer, uint64_t quota) {
    const size_t n_streams = count_form(parcel, FORM_STREAM);
    const size_t n_eventfds = count_form(parcel, FORM_EVENTFD);
    if (n_streams > 0 && !streams_have_room(peer, quota, n_streams))
        return "too many streams are open to the peer";
    if (n_eventfds > 0 && !eventfds_have_room(peer, parcel->sender.uid, n_eventfds))
        return "too many eventfds are shared with the peer";
    return NULL;
}

static uint64_t send_stream(Parcel *parcel, Attachment *attachment, uint64_t number,
                            uint64_t quota) {
    Peer *peer = parcel->destination;
    const uint64_t stream = stream_find_returnable(peer, attachment->fd, attachment->sent_as.mode);
    if (!stream)
        return stream_offer(peer, number, quota, fd_take(&attachment->fd), parcel->sender.uid,
                            attachment->sent_as);
    PEER_SEND_NUMBERS(peer, MESSAGE_RETURN_STREAM, number, stream);
    return 0;
}

uint64_t descriptor_send(Parcel *parcel, Attachment *attachment, uint64_t number, uint64_t quota) {
    Peer *peer = parcel->destination;
    const DescriptorKind kind = attachment->sent_as;
    switch (kind.form) {
    case FORM_MIRROR:
        return mirror_attach(attachment->sent_mirror, number, kind.flags);
    case FORM_EVENTFD:
        return eventfd_offer(peer, number, fd_take(&attachment->fd), parcel->sender.uid,
                             kind.flags);
    case FORM_NULL:
        PEER_SEND_NUMBERS(peer, MESSAGE_ATTACH_NULL, number, kind.mode, kind.flags);
        return 0;
    default:
        return send_stream(parcel, attachment, number, quota);
    }
}

static void open_null(WireReader *fields, Arrival *arrival) {
    const StreamMode mode = shared_fd_read_mode(fields);
    const DescriptorFlags flags = wire_get_u32(fields);
    if (wire_error(fields) || !arrival->has_room)
        return;
    arrival->fd = open("/dev/null", open_file_access(mode) | O_CLOEXEC);
    if (arrival->fd >= 0)
        open_file_set_flags(arrival->fd, flags);
}

Arrival descriptor_receive(Parcel *parcel, uint64_t number, Peer *peer, MessageType type,
                           WireReader *fields) {
    Arrival arrival = {parcel_charge_descriptor(parcel, peer), number, .fd = -1};
    Attachment *attachment = parcel_add_attachment(parcel, ATTACHMENT_DESCRIPTOR);
    if (type == MESSAGE_ATTACH_STREAM)
        stream_accept(peer, fields, &arrival);
    else if (type == MESSAGE_RETURN_STREAM)
        stream_take_back(peer, fields, &arrival);
    else if (type == MESSAGE_ATTACH_MIRROR)
        attachment->received_mirror = mirror_accept(peer, fields, &arrival);
    else if (type == MESSAGE_ATTACH_EVENTFD)
        eventfd_accept(peer, fields, &arrival);
    else
        open_null(fields, &arrival);
    attachment->fd = arrival.fd;
    if (arrival.keeps_open)
        attachment->kept_fd = fcntl(arrival.fd, F_DUPFD_CLOEXEC, 0);
    attachment->received_as = arrival.number;
    return arrival;
}

static uint64_t received_number(const Attachment *attachment) {
    return attachment->kind == ATTACHMENT_OBJECT ? 0 : attachment->received_as;
}

void descriptors_note_holder(const Parcel *parcel, Peer *peer, Sender holder) {
    for (size_t i = 0; i < parcel->n_attachments; i++) {
        const Attachment *attachment = &parcel->attachments[i];
        shared_fd_add_holder(peer, received_number(attachment), holder);
        eventfd_note_delivery(peer, received_number(attachment));
        if (attachment->kind != ATTACHMENT_OBJECT && attachment->received_mirror)
            mirror_note_delivery(attachment->received_mirror);
    }
}

void descriptors_note_answer(const Parcel *request, Peer *peer, Sender holder) {
    descriptors_note_holder(request, peer, holder);
    for (size_t i = 0; i < request->n_attachments; i++) {
        const Attachment *attachment = &request->attachments[i];
        stream_set_mark(peer, received_number(attachment));
        if (attachment->kind != ATTACHMENT_OBJECT && attachment->received_mirror)
            mirror_return_offset(attachment->received_mirror);
    }
}

bool descriptors_await_streams(const Parcel *request, Peer *peer, Waiter *waiter) {
    for (size_t i = 0; i < request->n_attachments; i++)
        if (stream_wait_for_mark(peer, received_number(&request->attachments[i]), waiter))
            return true;
    return false;
}
