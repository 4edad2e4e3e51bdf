/*
 * Why the kernel's driver refused a transaction. Before Linux 5.19 it does not say, and neither
 * does the Rust driver of 6.18. Yet a oneway call must wait if its receiver is only full, and must
 * not hold up later calls if it can never be delivered.
 */
#pragma once

#include "bridge/drivers/workers.h"
#include "bridge/util/index.h"

typedef struct SendSummary {
    uint32_t handle;
    size_t size; /* in the receiver's map */
    bool is_oneway;
    bool has_descriptors;
} SendSummary;

/* What is known of the receivers that have refused a large oneway call. All zeros is empty. */
typedef struct Refusals {
    Index by_handle;
} Refusals;

void refusals_deinit(Refusals *refusals);
/* The driver has taken the send, or its receiver is dead. */
void refusals_forget(Refusals *refusals, const SendSummary *send);

SendSummary refusal_summarise(const struct binder_transaction_data_sg *transaction);

/* As DriverOps.take_error, for the worker that has just read BR_FAILED_REPLY. */
int refusal_explain(Refusals *refusals, Worker *worker, const SendSummary *send);
