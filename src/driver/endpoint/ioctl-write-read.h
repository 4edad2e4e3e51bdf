/* BINDER_WRITE_READ: the write half is in ioctl-write.c and the read half in ioctl-read.c. */
#pragma once

#include "driver/endpoint/endpoint-state.h"

/* May wait for the broker. */
int exchange_write(Thread *thread, struct binder_write_read *exchange);
/* Waits for work if `may_wait`, else gives -EAGAIN. */
int exchange_read(Thread *thread, struct binder_write_read *exchange, bool may_wait);

static inline int exchange_run(Thread *thread, struct binder_write_read *exchange, bool may_wait) {
    const int r = exchange->write_size > 0 ? exchange_write(thread, exchange) : 0;
    if (r < 0) {
        exchange->read_consumed = 0;
        return r;
    }
    return exchange->read_size > 0 ? exchange_read(thread, exchange, may_wait) : 0;
}
