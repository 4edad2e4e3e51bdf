#include "bridge/parcels/descriptors.h"
#include "bridge/files/descriptor-kind.h"
#include <errno.h>
#include <fcntl.h>

const char *descriptor_attach(Parcel *parcel, Peer *peer, int fd) {
    DescriptorKind kind;
    const char *error = descriptor_classify(fd, &kind);
    if (error)
        return error;
    const int duplicate =
        parcel_charge_descriptor(parcel, peer) ? fcntl(fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (duplicate < 0)
        return "the bridge has no descriptor to spare";
    Attachment *attachment =
        parcel_add_attachment(parcel, kind.is_copied ? ATTACHMENT_FILE : ATTACHMENT_STREAM);
    attachment->fd = duplicate;
    if (kind.is_copied)
        parcel->n_unread++;
    else
        attachment->mode = kind.mode;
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
    parcel->size += ALIGN_UP(size, 8);
    parcel->bytes = parcel->owned = memory_resize(parcel->owned, parcel->size);
    memcpy(parcel->owned + start, copy->bytes.data, size);
    memset(parcel->owned + start + size, 0, parcel->size - start - size);
    Attachment *attachment = first_unread(parcel);
    attachment->size = size;
    attachment->position = copy->position;
    parcel->n_unread--;
}

const char *descriptors_copy_files(Parcel *parcel, Waiter *waiter) {
    FileJobResult copy;
    if (parcel->reading && file_job_finish(&parcel->reading, &copy)) {
        if (copy.error == 0)
            append_copy(parcel, &copy);
        buffer_deinit(&copy.bytes);
        if (copy.error < 0)
            return copy.error == -EFBIG       ? "a file is too large to be copied to another host"
                   : copy.error == -ETIMEDOUT ? "a file's file system does not answer"
                                              : "a file could not be read";
    }
    if (!parcel->reading && parcel->n_unread > 0)
        parcel->reading = file_job_read(fd_take(&first_unread(parcel)->fd), parcel->sender,
                                        MAX_PARCEL_SIZE - parcel->size, waiter);
    return NULL;
}
