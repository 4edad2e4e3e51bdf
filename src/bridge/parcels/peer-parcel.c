#include "bridge/parcels/peer-parcel.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/objects/routes.h"
#include "bridge/parcels/descriptors.h"
#include "client/format/hidl.h"
#include <bindermesh/object.h>

/* A descriptor of this host that a peer is sending back. It can be revoked until its parcel comes.
 */
typedef struct ReturnedFd {
    List entry;
    size_t index; /* of its attachment */
    Origins origins;
} ReturnedFd;

/* The attachments of a parcel that has yet to come. */
typedef struct Staged {
    IndexEntry by_number;
    Parcel parcel;
    List returned;
} Staged;

typedef struct PeerParcels {
    Index staged; /* by parcel number */
    size_t n_staged;
} PeerParcels;

static PeerKey peer_key;

static PeerParcels *peer_parcels(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void peer_parcel_begin_session(Peer *peer) {
    peer_add_state(peer, &peer_key, sizeof(PeerParcels));
}

/* The streams of calls to one of the peer's objects, and those of replies from one of ours. */
static uint64_t stream_quota(const Envelope *envelope, GrantReason grant_reason) {
    return grant_reason.parent ? 2 * object_serial(grant_reason.parent->object) + 1
                               : 2 * envelope->slot;
}

static const char *find_shortage(const Peer *peer, const Envelope *envelope, const Parcel *parcel,
                                 GrantReason grant_reason) {
    const size_t n_objects = parcel_count_attachments(parcel, ATTACHMENT_OBJECT);
    if (n_objects > 0 && !grants_have_room(peer, n_objects))
        return "the peer holds too many objects";
    return descriptors_find_shortage(parcel, peer, stream_quota(envelope, grant_reason));
}

static void send_attachment(Peer *peer, uint64_t number, Parcel *parcel, Attachment *attachment,
                            const Envelope *envelope, GrantReason grant_reason) {
    if (attachment->kind == ATTACHMENT_FILE) {
        PEER_SEND_NUMBERS(peer, MESSAGE_ATTACH_FILE, number, attachment->size,
                          attachment->position);
    } else if (attachment->kind == ATTACHMENT_DESCRIPTOR) {
        const uint64_t shared_fd =
            descriptor_send(parcel, attachment, number, stream_quota(envelope, grant_reason));
        shared_fd_add_holder(peer, shared_fd, parcel->sender);
        if (grant_reason.parent)
            shared_fd_add_origins(peer, shared_fd, &grant_reason.parent->origins);
    } else {
        Reference reference;
        reference_give(&reference, peer, attachment->object, attachment->strong, grant_reason);
        WireWriter *writer = peer_begin(peer, MESSAGE_ATTACH_OBJECT, 2);
        wire_put_uint(writer, number);
        reference_write(writer, &reference);
        peer_send_control(peer);
    }
}

static uint64_t choose_channel(MessageType type, const Envelope *envelope) {
    if (type == MESSAGE_ONEWAY)
        return channel_of(CHANNEL_ONEWAY, envelope->slot);
    return channel_of(type == MESSAGE_CALL ? CHANNEL_CALL : CHANNEL_REPLY, envelope->call);
}

int peer_parcel_send(Peer *peer, MessageType type, const Envelope *envelope, Parcel *parcel,
                     GrantReason grant_reason, Failure *failure) {
    /* The caller would take the answer for a process of this host, and inspect or kill that one. */
    if (type == MESSAGE_CALL &&
        (envelope->code == BM_CODE_DEBUG_PID || envelope->code == HIDL_GET_DEBUG_INFO)) {
        *failure = (Failure){FAILURE_REFUSED, "it asks for a pid, which holds only on that node"};
        return -EPERM;
    }
    uint64_t number = 0;
    if (MAX(parcel->n_offsets, parcel->n_attachments) > MAX_PARCEL_ITEMS_AT_FIRST &&
        !peer_can(peer, ABILITY_MANY_OBJECTS)) {
        *failure = (Failure){FAILURE_REFUSED,
                             "the parcel holds too many objects for a peer of that version"};
        return -EMSGSIZE;
    }
    if (parcel->n_attachments > 0) {
        *failure = (Failure){FAILURE_REFUSED, find_shortage(peer, envelope, parcel, grant_reason)};
        if (failure->reason)
            return -EAGAIN;
        number = peer_next_number(peer);
        for (size_t i = 0; i < parcel->n_attachments; i++)
            send_attachment(peer, number, parcel, &parcel->attachments[i], envelope, grant_reason);
    }
    peer->n_calls_sent += type != MESSAGE_REPLY;
    const uint64_t fields[] = {envelope->call, envelope->slot,   envelope->chain, envelope->hops,
                               envelope->uid,  envelope->code,   envelope->flags, parcel->form,
                               number,         parcel->data_size};
    WireWriter *writer = peer_begin(peer, type, ARRAY_SIZE(fields) + 2);
    for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
        wire_put_uint(writer, fields[i]);
    wire_put_array(writer, parcel->n_offsets);
    for (size_t i = 0; i < parcel->n_offsets; i++)
        wire_put_uint(writer, parcel->offsets[i]);
    wire_put_bin_header(writer, parcel->size);
    peer_send_on(peer, choose_channel(type, envelope), (WireBytes){parcel->bytes, parcel->size});
    return 0;
}

static void unstage(Peer *peer, Staged *staged, Parcel *parcel) {
    peer_parcels(peer)->n_staged -= staged->parcel.n_attachments;
    parcel_move(parcel, &staged->parcel);
    for (ReturnedFd *returned; (returned = LIST_POP(&staged->returned, ReturnedFd, entry));
         free(returned))
        origins_deinit(&returned->origins);
    index_remove(&peer_parcels(peer)->staged, &staged->by_number);
    shared_release(peer->shared, COUNTER_STAGED_PARCELS, staged);
}

static void read_offsets(WireReader *fields, Parcel *parcel) {
    WireReader offsets;
    wire_get_array(fields, &offsets, MAX_PARCEL_ITEMS);
    parcel->n_offsets = wire_left(&offsets);
    if (parcel->n_offsets > 0)
        parcel->offsets = memory_resize(NULL, parcel->n_offsets * sizeof(binder_size_t));
    for (size_t i = 0; i < parcel->n_offsets; i++)
        parcel->offsets[i] = wire_get_u32(&offsets);
}

bool peer_parcel_receive(Peer *peer, WireReader *fields, Envelope *envelope, Parcel *parcel) {
    envelope->call = wire_get_u64(fields);
    envelope->slot = wire_get_u64(fields);
    envelope->chain = wire_get_u64(fields);
    envelope->hops = wire_get_u32(fields);
    envelope->uid = config_map_uid(peer->config, wire_get_u32(fields));
    envelope->code = wire_get_u32(fields);
    envelope->flags = wire_get_u32(fields);
    const uint64_t form = wire_get_u64(fields);
    const uint64_t number = wire_get_u64(fields);

    *parcel = (Parcel){0};
    Staged *staged =
        number ? INDEX_FIND(&peer_parcels(peer)->staged, number, Staged, by_number) : NULL;
    if (staged)
        unstage(peer, staged, parcel);
    parcel->sender = SENDER_RELAYED;
    parcel->moment = shared_next_moment(peer->shared);
    parcel->form = form <= STABILITY_FORM_VERSIONED ? (StabilityForm)form : STABILITY_FORM_ABSENT;
    parcel->data_size = wire_get_u32(fields);
    read_offsets(fields, parcel);
    const WireBytes bytes = wire_get_bin(fields);
    parcel->bytes = bytes.data;
    parcel->size = bytes.size;

    const char *error = wire_error(fields);
    error = error ? error : parcel_find_places(parcel);
    error = error ? error : parcel_check_attachments(parcel);
    if (error) {
        wire_fail(fields, error);
        parcel_deinit(parcel);
    }
    return !error;
}

Grant *peer_parcel_find_target(Peer *peer, const Envelope *envelope, const Parcel *parcel) {
    Grant *grant = grant_find(peer, envelope->slot);
    if (!grant || grant->strong_count == 0)
        return NULL;
    /* Sending one of ours back to another object must not save it from being revoked. */
    for (size_t i = 0; i < parcel->n_attachments; i++)
        if (parcel->attachments[i].kind == ATTACHMENT_DESCRIPTOR &&
            shared_fd_number_is_peers(parcel->attachments[i].received_as))
            shared_fd_add_origins(peer, parcel->attachments[i].received_as, &grant->origins);
    return grant;
}

/* The parcel that is to take one more attachment. NULL if the message is malformed, or too many. */
static Parcel *stage(Peer *peer, uint64_t number, WireReader *fields) {
    Staged *staged = INDEX_FIND(&peer_parcels(peer)->staged, number, Staged, by_number);
    if (CONTEXTS_TOTAL(each, peer, peer_parcels(each)->n_staged) == MAX_PEER_STAGED ||
        (staged && staged->parcel.n_attachments == MAX_PARCEL_ITEMS))
        wire_fail(fields, "too many attachments");
    if (wire_error(fields))
        return NULL;
    if (!staged) {
        staged = shared_allocate(peer->shared, COUNTER_STAGED_PARCELS, sizeof *staged);
        staged->parcel.sender = SENDER_RELAYED;
        list_init(&staged->returned);
        index_add(&peer_parcels(peer)->staged, &staged->by_number, number);
    }
    peer_parcels(peer)->n_staged++;
    return &staged->parcel;
}

void peer_parcel_on_object(Peer *peer, WireReader *fields) {
    const uint64_t number = wire_get_u64(fields);
    Reference reference;
    reference_read(fields, &reference);
    Parcel *parcel = stage(peer, number, fields);
    if (!parcel)
        return;
    Attachment *attachment = parcel_add_attachment(parcel, ATTACHMENT_OBJECT);
    attachment->object = reference_take(peer, &reference, fields);
    attachment->strong = reference.strong;
    attachment->key = attachment->object ? attachment->object->identity->key : 0;
    object_hold(attachment->object, attachment->strong);
}

static void stage_descriptor(Peer *peer, MessageType type, WireReader *fields) {
    const uint64_t number = wire_get_u64(fields);
    Parcel *parcel = stage(peer, number, fields);
    if (!parcel)
        return;
    const Arrival arrival = descriptor_receive(parcel, number, peer, type, fields);
    if (arrival.fd < 0 || !arrival.origins)
        return;
    ReturnedFd *returned = memory_zeroed(sizeof *returned);
    returned->index = parcel->n_attachments - 1;
    origins_add_all(&returned->origins, arrival.origins);
    list_append(&CONTAINER_OF(parcel, Staged, parcel)->returned, &returned->entry);
}

void peer_parcel_on_stream(Peer *peer, WireReader *fields) {
    stage_descriptor(peer, MESSAGE_ATTACH_STREAM, fields);
}

void peer_parcel_on_returned_stream(Peer *peer, WireReader *fields) {
    stage_descriptor(peer, MESSAGE_RETURN_STREAM, fields);
}

void peer_parcel_on_mirror(Peer *peer, WireReader *fields) {
    stage_descriptor(peer, MESSAGE_ATTACH_MIRROR, fields);
}

void peer_parcel_on_eventfd(Peer *peer, WireReader *fields) {
    stage_descriptor(peer, MESSAGE_ATTACH_EVENTFD, fields);
}

void peer_parcel_on_null(Peer *peer, WireReader *fields) {
    stage_descriptor(peer, MESSAGE_ATTACH_NULL, fields);
}

void peer_parcel_on_file(Peer *peer, WireReader *fields) {
    const uint64_t number = wire_get_u64(fields);
    const uint32_t size = wire_get_u32(fields);
    const uint64_t position = wire_get_u64(fields);
    if (size > MAX_PARCEL_SIZE)
        wire_fail(fields, "a file is too large");
    Parcel *parcel = stage(peer, number, fields);
    if (!parcel)
        return;
    Attachment *attachment = parcel_add_attachment(parcel, ATTACHMENT_FILE);
    attachment->size = size;
    attachment->position = position;
}

static bool may_be_lost(const Peer *peer, const Attachment *attachment) {
    const Object *object = attachment->kind == ATTACHMENT_OBJECT ? attachment->object : NULL;
    return object && object->identity->key != attachment->key && object->home.peer != peer &&
           object->relay.peer != peer && !grant_is_in_force(object, peer);
}

void peer_parcel_revoke(Peer *peer) {
    INDEX_FOR_EACH (staged, &peer_parcels(peer)->staged, Staged, by_number) {
        LIST_FOR_EACH (returned, &staged->returned, ReturnedFd, entry)
            if (!origins_prune(&returned->origins, peer->shared->config))
                guarded_close(&staged->parcel.attachments[returned->index].fd,
                              staged->parcel.sender.uid);
        for (size_t i = 0; i < staged->parcel.n_attachments; i++) {
            Attachment *attachment = &staged->parcel.attachments[i];
            if (!may_be_lost(peer, attachment))
                continue;
            object_drop(attachment->object, attachment->strong);
            attachment->object = NULL;
        }
    }
}

void peer_parcel_end_session(Peer *peer) {
    INDEX_FOR_EACH (staged, &peer_parcels(peer)->staged, Staged, by_number) {
        Parcel parcel;
        unstage(peer, staged, &parcel);
        parcel_deinit(&parcel);
    }
}
