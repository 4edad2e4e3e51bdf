#include "bridge/drivers/kernel-refusal.h"
#include "bridge/util/memory.h"
#include <sys/eventfd.h>

enum {
    PING_CODE = B_PACK_CHARS('_', 'P', 'N', 'G'),
    ANDROID_MAP_LIMIT = 1 << 20, /* Android's programs map two pages less */
    /* Older kernels charge each oneway call for their own record of its buffer. */
    BUFFER_OVERHEAD = 256,
    /* Two show that the receiver has emptied. It may have done so just after the call's last try.
     */
    PINGS_FOR_PROOF = 4,
};

typedef struct Refusal {
    IndexEntry by_handle;
    unsigned pings_taken;
} Refusal;

static void refusal_free(Refusals *refusals, Refusal *refusal) {
    index_remove(&refusals->by_handle, &refusal->by_handle);
    free(refusal);
}

void refusals_deinit(Refusals *refusals) {
    INDEX_FOR_EACH (refusal, &refusals->by_handle, Refusal, by_handle)
        refusal_free(refusals, refusal);
}

void refusals_forget(Refusals *refusals, const SendSummary *send) {
    Refusal *refusal = INDEX_FIND(&refusals->by_handle, send->handle, Refusal, by_handle);
    if (refusal && send->is_oneway)
        refusal_free(refusals, refusal);
}

SendSummary refusal_summarise(const struct binder_transaction_data_sg *transaction) {
    const struct binder_transaction_data *data = &transaction->transaction_data;
    SendSummary send = {
        .handle = data->target.handle,
        .size = ALIGN_UP(data->data_size, 8) + data->offsets_size + transaction->buffers_size,
        .is_oneway = data->flags & TF_ONE_WAY,
    };
    for (size_t i = 0; send.is_oneway && i < transaction_count_objects(data); i++) {
        struct binder_object_header header;
        const uint32_t type = transaction_get_object(data, i, &header, sizeof header);
        send.has_descriptors |= type == BINDER_TYPE_FD || type == BINDER_TYPE_FDA;
    }
    return send;
}

/* Whether the driver takes a oneway ping of this size, with a descriptor in it if `fd` is one. */
static bool takes_ping(Worker *worker, uint32_t handle, size_t size, int fd) {
    static const binder_size_t offset = 0;
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    object.fd = (uint32_t)fd;
    const size_t least = sizeof object + sizeof offset;
    struct binder_transaction_data_sg ping = {
        .transaction_data = {.target.handle = handle,
                             .code = PING_CODE,
                             .flags = TF_ONE_WAY,
                             .data_size = sizeof object,
                             .offsets_size = fd < 0 ? 0 : sizeof offset,
                             .data.ptr = {(uintptr_t)&object, (uintptr_t)&offset}},
    };
    ping.buffers_size =
        ALIGN_UP(MAX(size, least), 8) - sizeof object - ping.transaction_data.offsets_size;
    worker_write(worker, BC_TRANSACTION_SG, &ping);
    DriverReturn outcome;
    return worker_read(worker, &outcome, false) == 0 && outcome.command == BR_TRANSACTION_COMPLETE;
}

/*
 * A receiver that is full refuses the first ping, and sees nothing. If it has room, because it
 * takes no descriptors or has just made some, two small pings tell which it is.
 */
static bool refuses_descriptors(Worker *worker, const SendSummary *send) {
    if (!takes_ping(worker, send->handle, send->size, -1))
        return false;
    AUTO_CLOSE int fd = eventfd(0, EFD_CLOEXEC);
    return fd >= 0 && !takes_ping(worker, send->handle, 0, fd) &&
           takes_ping(worker, send->handle, 0, -1);
}

/*
 * The kernel does not say whether a oneway call ever will fit, so a usual receiver is assumed. It
 * has half of its map for such calls, and Android's map is up to two pages smaller than ours. For a
 * call between the two sizes, each try is followed by a ping that fills either kind of receiver.
 * One that goes on taking these is emptying, and so would have taken the call if it could.
 */
static bool never_fits(Refusals *refusals, Worker *worker, const SendSummary *send) {
    const size_t always_fits =
        (ANDROID_MAP_LIMIT - 2 * (size_t)getpagesize()) / 2 - BUFFER_OVERHEAD;
    if (send->size <= always_fits)
        return false;
    if (!send->is_oneway || send->size > device_usual_map_size() / 2)
        return true;
    if (!takes_ping(worker, send->handle, always_fits, -1))
        return false;
    Refusal *refusal = INDEX_FIND(&refusals->by_handle, send->handle, Refusal, by_handle);
    if (!refusal) {
        refusal = memory_zeroed(sizeof *refusal);
        index_add(&refusals->by_handle, &refusal->by_handle, send->handle);
    }
    if (++refusal->pings_taken < PINGS_FOR_PROOF)
        return false;
    refusal_free(refusals, refusal);
    return true;
}

int refusal_explain(Refusals *refusals, Worker *worker, const SendSummary *send) {
    struct binder_extended_error error = {0};
    (void)worker_ioctl(worker, BINDER_GET_EXTENDED_ERROR, &error);
    if ((error.param == 0 || error.param == -ENOSPC) && never_fits(refusals, worker, send))
        return -EMSGSIZE;
    if (error.param != 0 || !send->is_oneway)
        return error.param;
    return send->has_descriptors && refuses_descriptors(worker, send) ? -EPERM : -ENOSPC;
}
