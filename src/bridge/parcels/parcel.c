#include "bridge/parcels/parcel.h"
#include "base/fd.h"
#include "bridge/blocking/blocking-guard.h"

typedef union FlatObject {
    struct binder_object_header header;
    struct flat_binder_object binder;
    struct binder_buffer_object buffer;
    struct binder_fd_array_object array;
} FlatObject;

/* Where the buffer of one entry of the offsets lies. */
typedef struct Extent {
    bool is_buffer;
    uint32_t start;
    uint32_t length;
} Extent;

bool parcel_charge_descriptor(Parcel *parcel, Peer *payer) {
    Shared *shared = payer->shared;
    const size_t pool = (size_t)MIN(MAX_WAITING_FDS, fd_limit() / 2);
    if (parcel->n_charged == MAX_PARCEL_FDS ||
        !pool_has_room(pool, CONTEXTS_TOTAL(each, shared, each->n_waiting_fds),
                       payer->quota->n_waiting_fds, 1))
        return false;
    if (!parcel->payer)
        parcel->payer = peer_ref(payer);
    parcel->n_charged++;
    payer->quota->n_waiting_fds++;
    shared->n_waiting_fds++;
    return true;
}

void parcel_stop_waiting(Parcel *parcel) {
    file_job_abandon(&parcel->reading);
    if (parcel->waiter)
        waiter_cancel(&parcel->waiter->waiter);
    free(parcel->waiter);
    parcel->waiter = NULL;
}

static void close_descriptors(Parcel *parcel) {
    for (size_t i = 0; i < parcel->n_attachments; i++)
        guarded_close(&parcel->attachments[i].fd, parcel->sender.uid);
    parcel_stop_waiting(parcel);
    peer_unref(parcel->destination);
    if (!parcel->payer)
        return;
    parcel->payer->quota->n_waiting_fds -= parcel->n_charged;
    parcel->payer->shared->n_waiting_fds -= parcel->n_charged;
    peer_unref(parcel->payer);
}

void parcel_drop_bytes(Parcel *parcel) {
    close_descriptors(parcel);
    free(parcel->owned);
    free(parcel->offsets);
    free(parcel->places);
    *parcel = (Parcel){.attachments = parcel->attachments, .n_attachments = parcel->n_attachments};
}

void parcel_deinit(Parcel *parcel) {
    parcel_drop_bytes(parcel);
    for (size_t i = 0; i < parcel->n_attachments; i++) {
        Attachment *attachment = &parcel->attachments[i];
        if (attachment->kind == ATTACHMENT_OBJECT) {
            object_drop(attachment->object, attachment->strong);
        } else {
            fd_close(&attachment->kept_fd);
            mirror_unref(&attachment->received_mirror);
            mirror_unref(&attachment->sent_mirror);
        }
    }
    free(parcel->attachments);
    *parcel = (Parcel){0};
}

void parcel_move(Parcel *to, Parcel *from) {
    *to = *from;
    *from = (Parcel){0};
}

void parcel_keep(Parcel *parcel) {
    if (parcel->owned)
        return;
    parcel->owned = memory_resize(NULL, parcel->size);
    if (parcel->size > 0)
        memcpy(parcel->owned, parcel->bytes, parcel->size);
    parcel->bytes = parcel->owned;
}

/* Makes room for element number `count`, doubling at each power of two. */
static void *grow(void *array, size_t count, size_t element_size) {
    return count & (count - 1) ? array : memory_resize(array, MAX(2 * count, 1) * element_size);
}

Attachment *parcel_add_attachment(Parcel *parcel, AttachmentKind kind) {
    parcel->attachments = grow(parcel->attachments, parcel->n_attachments, sizeof(Attachment));
    Attachment *attachment = &parcel->attachments[parcel->n_attachments++];
    memset(attachment, 0, sizeof *attachment);
    attachment->kind = kind;
    attachment->fd = attachment->kept_fd = -1;
    return attachment;
}

size_t parcel_count_attachments(const Parcel *parcel, AttachmentKind kind) {
    size_t count = 0;
    for (size_t i = 0; i < parcel->n_attachments; i++)
        count += parcel->attachments[i].kind == kind;
    return count;
}

static void add_place(Parcel *parcel, PlaceKind kind, size_t position, size_t target) {
    parcel->places = grow(parcel->places, parcel->n_places, sizeof(Place));
    parcel->places[parcel->n_places++] = (Place){kind, (uint32_t)position, (uint32_t)target};
}

/* Where `size` bytes at `offset` in an earlier buffer lie in the parcel, or 0 if they do not. */
static size_t locate_in_parent(const Extent *extents, size_t index, uint64_t parent,
                               uint64_t offset, size_t size) {
    if (parent >= index || !extents[parent].is_buffer || offset > extents[parent].length ||
        size > extents[parent].length - offset)
        return 0;
    return extents[parent].start + offset;
}

static const char *place_buffer(Parcel *parcel, Extent *extents, size_t index,
                                const struct binder_buffer_object *buffer) {
    const size_t start = parcel_files_start(parcel);
    if (buffer->length > MAX_PARCEL_SIZE || start + ALIGN_UP(buffer->length, 8) > parcel->size)
        return "a buffer lies outside its parcel";
    parcel->buffers_size += ALIGN_UP(buffer->length, 8);
    extents[index] = (Extent){true, (uint32_t)start, (uint32_t)buffer->length};
    add_place(parcel, PLACE_POINTER,
              parcel->offsets[index] + offsetof(struct binder_buffer_object, buffer), start);
    if (!(buffer->flags & BINDER_BUFFER_FLAG_HAS_PARENT))
        return NULL;
    const size_t position = locate_in_parent(extents, index, buffer->parent, buffer->parent_offset,
                                             sizeof(binder_uintptr_t));
    if (position == 0)
        return "a buffer's address lies outside its parent";
    add_place(parcel, PLACE_PARENT_POINTER, position, start);
    return NULL;
}

static const char *place_array(Parcel *parcel, const Extent *extents, size_t index,
                               const struct binder_fd_array_object *array) {
    if (array->num_fds > MAX_PARCEL_FDS || parcel->n_places > 3 * (size_t)MAX_PARCEL_ITEMS)
        return "a parcel holds too many descriptors";
    const size_t position = locate_in_parent(extents, index, array->parent, array->parent_offset,
                                             array->num_fds * sizeof(uint32_t));
    if (position == 0 || position % sizeof(uint32_t) != 0)
        return "an array of descriptors lies outside its parent";
    for (size_t i = 0; i < array->num_fds; i++)
        add_place(parcel, PLACE_ARRAY_FD, position + i * sizeof(uint32_t), 0);
    return NULL;
}

static const char *place_object(Parcel *parcel, Extent *extents, size_t index, size_t *end) {
    const binder_size_t offset = parcel->offsets[index];
    if (offset % 4 != 0 || offset < *end || offset >= parcel->data_size)
        return "an offset is misaligned, out of order or outside the data";
    FlatObject object = {0};
    const size_t room = parcel->data_size - offset;
    memcpy(&object, parcel->bytes + offset, MIN(room, sizeof object));
    const uint32_t type = object.header.type;
    if (abi_object_size(type) == 0 || abi_object_size(type) > room)
        return "an object is of no known type, or is cut short";
    *end = offset + abi_object_size(type);
    switch (type) {
    case BINDER_TYPE_PTR:
        return place_buffer(parcel, extents, index, &object.buffer);
    case BINDER_TYPE_FDA:
        return place_array(parcel, extents, index, &object.array);
    case BINDER_TYPE_FD:
        add_place(parcel, PLACE_FD, offset + offsetof(struct binder_fd_object, fd), 0);
        return NULL;
    default:
        add_place(parcel, flat_is_strong(type) ? PLACE_STRONG : PLACE_WEAK, offset, 0);
        return NULL;
    }
}

const char *parcel_find_places(Parcel *parcel) {
    if (parcel->size > MAX_PARCEL_SIZE || parcel->data_size > parcel->size)
        return "a parcel is too large, or smaller than its data";
    if (parcel->n_offsets == 0)
        return NULL;
    AUTO_FREE Extent *extents = memory_zeroed(parcel->n_offsets * sizeof *extents);
    size_t end = 0;
    const char *error = NULL;
    for (size_t i = 0; i < parcel->n_offsets && !error; i++)
        error = place_object(parcel, extents, i, &end);
    return error;
}

static bool attachment_fits(const Attachment *attachment, const Place *place) {
    if (attachment->kind != ATTACHMENT_OBJECT)
        return !place_is_binder(place);
    return place->kind == (attachment->strong ? PLACE_STRONG : PLACE_WEAK);
}

const char *parcel_check_attachments(const Parcel *parcel) {
    size_t used = 0;
    size_t size = parcel->n_offsets > 0 ? parcel_files_start(parcel) : parcel->data_size;
    for (size_t i = 0; i < parcel->n_places; i++) {
        if (!place_takes_attachment(&parcel->places[i]))
            continue;
        if (used == parcel->n_attachments ||
            !attachment_fits(&parcel->attachments[used], &parcel->places[i]))
            return "an object in a parcel lacks its attachment";
        if (parcel->attachments[used].kind == ATTACHMENT_FILE)
            size += ALIGN_UP(parcel->attachments[used].size, 8);
        used++;
    }
    if (used != parcel->n_attachments)
        return "a parcel has attachments left over";
    return size == parcel->size ? NULL : "a parcel's size is not that of its parts";
}

void parcel_scrub(Parcel *parcel) {
    static const size_t sizes[] = {
        [PLACE_FD] = 2 * sizeof(binder_uintptr_t),
        [PLACE_ARRAY_FD] = sizeof(uint32_t),
        [PLACE_POINTER] = sizeof(binder_uintptr_t),
        [PLACE_PARENT_POINTER] = sizeof(binder_uintptr_t),
    };
    for (size_t i = 0; i < parcel->n_places; i++) {
        const Place *place = &parcel->places[i];
        if (place_is_binder(place)) {
            const struct flat_binder_object blank = {.hdr.type = place->kind == PLACE_STRONG
                                                                     ? BINDER_TYPE_BINDER
                                                                     : BINDER_TYPE_WEAK_BINDER};
            memcpy(parcel->owned + place->position, &blank, sizeof blank);
        } else {
            memset(parcel->owned + place->position, 0, sizes[place->kind]);
        }
    }
}

bool parcel_wait_for_claims(const Parcel *parcel, Waiter *waiter) {
    for (size_t i = 0; i < parcel->n_attachments; i++) {
        const Attachment *attachment = &parcel->attachments[i];
        if (attachment->kind == ATTACHMENT_OBJECT && attachment->object &&
            object_is_unclaimed(attachment->object)) {
            waiter_wait(waiter, &attachment->object->waiters);
            return true;
        }
    }
    return false;
}
