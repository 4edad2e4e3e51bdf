#include "bridge/objects/hand-over-ticket.h"
#include "bridge/util/memory.h"
#include <endian.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>
#include <string.h>

Ticket ticket_branch(const Ticket *ticket, uint64_t branch) {
    if (ticket->branch != 0 || branch == 0)
        return *ticket;
    const uint64_t number = htole64(branch);
    uint8_t input[TICKET_PROOF_SIZE + sizeof number];
    uint8_t digest[SHA256_DIGEST_LENGTH];
    memcpy(input, ticket->proof, TICKET_PROOF_SIZE);
    memcpy(input + TICKET_PROOF_SIZE, &number, sizeof number);
    if (!SHA256(input, sizeof input, digest))
        memory_exhausted();
    Ticket derived = {.stem = ticket->stem, .branch = branch};
    memcpy(derived.proof, digest, TICKET_PROOF_SIZE);
    return derived;
}

bool ticket_stems_from(const Ticket *shown, const Ticket *drawn) {
    if (shown->stem != drawn->stem)
        return false;
    const Ticket expected = ticket_branch(drawn, shown->branch);
    return ticket_equals(shown, &expected);
}

bool ticket_equals(const Ticket *a, const Ticket *b) {
    return a->stem == b->stem && a->branch == b->branch &&
           CRYPTO_memcmp(a->proof, b->proof, TICKET_PROOF_SIZE) == 0;
}

void ticket_write(WireWriter *writer, const Ticket *ticket) {
    wire_put_array(writer, 3);
    wire_put_uint(writer, ticket->stem);
    wire_put_uint(writer, ticket->branch);
    wire_put_bin(writer, ticket->proof, TICKET_PROOF_SIZE);
}

void ticket_read(WireReader *fields, Ticket *ticket) {
    WireReader inner;
    wire_get_array(fields, &inner, UINT32_MAX);
    *ticket = (Ticket){.stem = wire_get_u64(&inner)};
    ticket->branch = wire_get_u64(&inner);
    const WireBytes proof = wire_get_bin(&inner);
    if (proof.size == TICKET_PROOF_SIZE)
        memcpy(ticket->proof, proof.data, TICKET_PROOF_SIZE);
    else
        wire_fail(fields, "a ticket's proof is not of 16 bytes");
}
