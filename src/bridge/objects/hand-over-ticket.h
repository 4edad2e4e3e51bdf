/*
 * What a node shows an object's home to be granted the object. The home draws a ticket for each
 * peer that it gives an object to. That peer keeps the proof to itself, and derives a branch for
 * each node that it hands the object on to, so the home knows through whose hands a claim has come.
 */
#pragma once

#include "bridge/session/wire.h"

enum {
    TICKET_PROOF_SIZE = 16
};

typedef struct Ticket {
    uint64_t stem;   /* names the home's grant */
    uint64_t branch; /* 0 in the ticket that the home has drawn */
    uint8_t proof[TICKET_PROOF_SIZE];
} Ticket;

/* A branch has no further branches, and is given back as it is. */
Ticket ticket_branch(const Ticket *ticket, uint64_t branch);
/* Whether `shown` is `drawn` or one of its branches. */
bool ticket_stems_from(const Ticket *shown, const Ticket *drawn);
bool ticket_equals(const Ticket *a, const Ticket *b);

void ticket_write(WireWriter *writer, const Ticket *ticket);
void ticket_read(WireReader *fields, Ticket *ticket);
