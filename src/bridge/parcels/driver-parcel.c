#include "bridge/parcels/driver-parcel.h"
#include "bridge/files/file-copy.h"
#include "bridge/parcels/descriptors.h"
#include "bridge/parcels/stability.h"

static StabilityForm own_form(const Shared *shared) {
    return shared->domain == DOMAIN_HWBINDER
               ? STABILITY_FORM_ABSENT
               : dialect_of(shared->config->node.android)->stability_form;
}

static void copy_with_buffers(const struct binder_transaction_data *transaction, Parcel *parcel) {
    size_t position = ALIGN_UP(parcel->data_size, 8);
    parcel->size = position + transaction_buffers_size(transaction);
    parcel->owned = memory_zeroed(parcel->size);
    memcpy(parcel->owned, parcel->bytes, parcel->data_size);
    parcel->bytes = parcel->owned;
    for (size_t i = 0; i < parcel->n_offsets; i++) {
        struct binder_buffer_object buffer;
        if (transaction_get_object(transaction, i, &buffer, sizeof buffer) != BINDER_TYPE_PTR)
            continue;
        memcpy(parcel->owned + position, (const void *)buffer.buffer, buffer.length);
        position += ALIGN_UP(buffer.length, 8);
    }
    parcel->offsets = memory_resize(NULL, transaction->offsets_size);
    memcpy(parcel->offsets, (const void *)transaction->data.ptr.offsets, transaction->offsets_size);
}

static Failure capture_place(Peer *peer, Parcel *parcel, const Place *place) {
    if (parcel->n_attachments == MAX_PARCEL_ITEMS)
        return (Failure){FAILURE_REFUSED, "the parcel holds too many objects"};
    if (!place_is_binder(place)) {
        int32_t fd;
        memcpy(&fd, parcel->bytes + place->position, sizeof fd);
        return (Failure){FAILURE_DESCRIPTOR, descriptor_attach(parcel, peer, fd)};
    }
    struct flat_binder_object flat;
    memcpy(&flat, parcel->bytes + place->position, sizeof flat);
    Attachment *attachment = parcel_add_attachment(parcel, ATTACHMENT_OBJECT);
    attachment->object = object_from_flat(peer_objects(peer)->objects, &flat);
    attachment->strong = place->kind == PLACE_STRONG;
    object_hold(attachment->object, attachment->strong);
    return (Failure){0};
}

Failure driver_parcel_capture(Peer *peer, const struct binder_transaction_data *transaction,
                              Parcel *parcel) {
    *parcel = (Parcel){.bytes = (const uint8_t *)transaction->data.ptr.buffer,
                       .size = transaction->data_size,
                       .data_size = transaction->data_size,
                       .form = own_form(peer->shared),
                       .sender = {transaction->sender_pid, transaction->sender_euid},
                       .moment = shared_next_moment(peer->shared)};
    const size_t n_offsets = transaction_count_objects(transaction);
    if (n_offsets == 0)
        return (Failure){0};
    if (n_offsets > MAX_PARCEL_ITEMS)
        return (Failure){FAILURE_REFUSED, "the parcel holds too many objects"};
    parcel->n_offsets = n_offsets;
    copy_with_buffers(transaction, parcel);
    Failure failure = {FAILURE_REFUSED, parcel_find_places(parcel)};
    for (size_t i = 0; i < parcel->n_places && !failure.reason; i++)
        if (place_takes_attachment(&parcel->places[i]))
            failure = capture_place(peer, parcel, &parcel->places[i]);
    parcel_scrub(parcel);
    return failure;
}

void driver_parcel_free(Driver *driver, const struct binder_transaction_data *transaction) {
    transaction_close_descriptors(transaction);
    driver->ops->command(driver, BC_FREE_BUFFER, &transaction->data.ptr.buffer);
}

const Failure failure_no_proxy = {FAILURE_REFUSED, "the driver has no room for another proxy"};

static bool is_alive(const Attachment *attachment) {
    return attachment->object && !attachment->object->is_dead;
}

/* A dead object arrives as a proxy that is made for this one send, and retired after it. */
static uint64_t get_stand_in(Objects *objects, Attachment *attachment) {
    if (!attachment->stand_in)
        attachment->stand_in = objects_next_serial(objects);
    return attachment->stand_in;
}

int driver_parcel_prepare(Objects *objects, Parcel *parcel) {
    Driver *driver = objects->shared->driver;
    if (parcel->n_attachments == 0 || !driver->ops->prepare)
        return 0;
    AUTO_FREE ProxyRequest *requests = memory_zeroed(parcel->n_attachments * sizeof *requests);
    size_t count = 0;
    for (size_t i = 0; i < parcel->n_attachments; i++) {
        Attachment *attachment = &parcel->attachments[i];
        if (attachment->kind != ATTACHMENT_OBJECT)
            continue;
        if (!is_alive(attachment)) {
            requests[count++] =
                (ProxyRequest){get_stand_in(objects, attachment), attachment->strong, true};
        } else if (!attachment->object->is_local) {
            attachment->object->was_lent = true;
            requests[count++] =
                (ProxyRequest){object_serial(attachment->object), attachment->strong, false};
        }
    }
    return driver->ops->prepare(driver, requests, count);
}

static bool fill_binder(Objects *objects, uint8_t *place, Attachment *attachment) {
    Driver *driver = objects->shared->driver;
    struct flat_binder_object flat;
    const int r = is_alive(attachment)
                      ? object_to_flat(attachment->object, attachment->strong, &flat)
                      : driver->ops->lend(driver, get_stand_in(objects, attachment),
                                          attachment->strong, 0, &flat);
    if (r == 0)
        memcpy(place, &flat, sizeof flat);
    return r == 0;
}

static bool fill_descriptor(uint8_t *place, Attachment *attachment, const uint8_t **next_file) {
    if (attachment->kind == ATTACHMENT_FILE) {
        attachment->fd = file_copy_open(*next_file, attachment->size, attachment->position);
        *next_file += ALIGN_UP(attachment->size, 8);
    }
    memcpy(place, &attachment->fd, sizeof attachment->fd);
    return attachment->fd >= 0;
}

static const char *fill_places(Objects *objects, Parcel *parcel) {
    parcel_keep(parcel);
    parcel_scrub(parcel);
    Attachment *attachment = parcel->attachments;
    const uint8_t *next_file = parcel->bytes + parcel_files_start(parcel);
    for (size_t i = 0; i < parcel->n_places; i++) {
        const Place *place = &parcel->places[i];
        uint8_t *bytes = parcel->owned + place->position;
        if (place->kind == PLACE_POINTER) {
            const binder_uintptr_t address = (uintptr_t)(parcel->bytes + place->target);
            memcpy(bytes, &address, sizeof address);
        } else if (place_is_binder(place)) {
            if (!fill_binder(objects, bytes, attachment++))
                return failure_no_proxy.reason;
        } else if (place_takes_attachment(place)) {
            if (!fill_descriptor(bytes, attachment++, &next_file))
                return "the bridge has no descriptor, stream or room for a file to spare";
        }
    }
    return NULL;
}

Failure driver_parcel_send(Objects *objects, DriverThread *thread, uint32_t command,
                           const struct binder_transaction_data *head, Parcel *parcel, uid_t uid) {
    Driver *driver = objects->shared->driver;
    parcel_convert_stability(parcel, own_form(objects->shared));
    const char *error = parcel->n_offsets > 0 ? fill_places(objects, parcel) : NULL;
    if (!error) {
        struct binder_transaction_data_sg whole = {*head, parcel->buffers_size};
        whole.transaction_data.data_size = parcel->data_size;
        whole.transaction_data.offsets_size = parcel->n_offsets * sizeof(binder_size_t);
        whole.transaction_data.data.ptr.buffer = (uintptr_t)parcel->bytes;
        whole.transaction_data.data.ptr.offsets = (uintptr_t)parcel->offsets;
        driver->ops->send(thread, command, &whole, uid);
    }
    for (size_t i = 0; i < parcel->n_attachments; i++) {
        Attachment *attachment = &parcel->attachments[i];
        if (attachment->kind == ATTACHMENT_FILE) {
            fd_close(&attachment->fd);
        } else if (attachment->kind == ATTACHMENT_OBJECT && attachment->stand_in) {
            driver->ops->retire(driver, attachment->stand_in);
            attachment->stand_in = 0;
        }
    }
    return (Failure){FAILURE_REFUSED, error};
}
