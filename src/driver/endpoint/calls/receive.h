/* Takes in the records that a peer sends. Nothing in them is trusted. */
#pragma once

#include "driver/endpoint/calls/calls.h"

/* Never waits. -EBADMSG: no endpoint would have sent that, so the link must end. */
int receive_record(Calls *calls, PeerProcess *peer, const Record *record);
