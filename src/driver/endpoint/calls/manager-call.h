/*
 * Calls to handle 0, which outlast the node's servicemanager.
 *
 * One that finds the manager dead waits for its successor. One that the manager takes with it is
 * sent again, from a copy; the node's servicemanager has no method that this could harm. Any other
 * context manager is treated as the kernel treats it.
 *
 * While there is no broker, these calls fail with BR_FAILED_REPLY and ECONNREFUSED. After one
 * BR_DEAD_REPLY Android's libbinder would never call handle 0 again.
 */
#pragma once

#include "driver/endpoint/calls/calls.h"

/* As send_transaction. */
void manager_call_start(Calls *calls, Thread *thread,
                        const struct binder_transaction_data_sg *transaction, bool reads_next);

/* For any call whose failure is about to be read. May wait. True: the thread is not to read it. */
bool manager_call_resend(Call *call);
