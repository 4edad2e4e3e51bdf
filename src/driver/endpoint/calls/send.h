/* BC_TRANSACTION and BC_REPLY. */
#pragma once

#include "driver/endpoint/calls/calls.h"

/* May wait for the broker. The outcome is queued for the thread to read. */
void send_transaction(Calls *calls, Thread *thread,
                      const struct binder_transaction_data_sg *transaction, bool is_reply,
                      bool reads_next);

/* Waits. Tells the broker of the process's uid, if that has changed. */
int send_identity(Calls *calls);
