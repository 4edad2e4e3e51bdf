/* Tickets, keys and revocation, with peers that do not take no for an answer. */
#include "base/clock.h"
#include "bridge/files/stream/streams.h"
#include "bridge/lib/script.h"

enum {
    NUMBER = 40,
    KEY = 1111,
    NEW_KEY = 2222,
};

static PeerConfig narrower_peers[STAGE_PEERS];
static Config narrower;

static void narrow_exports(size_t peer, size_t n_patterns) {
    memcpy(narrower_peers, stage->peers, sizeof narrower_peers);
    narrower_peers[peer].exports = stage->peers[0].exports;
    narrower_peers[peer].exports.count = n_patterns;
    narrower = stage->config;
    narrower.peers = narrower_peers;
    core_reload(&stage->core, &narrower);
    stage_poll(stage);
}

static void stop_exporting(size_t peer) {
    narrow_exports(peer, 0);
}

static void let_sweep(void) {
    stage->core.shared.now += NS_PER_SECOND;
    stage_poll(stage);
}

static void attach(Session *session, uint64_t parcel, Reference reference) {
    BEGIN(1, MESSAGE_ATTACH_OBJECT, parcel);
    reference_write(&writer, &reference);
    say(session);
}

/* Sends the parcel that one object was attached to. */
static void assert_attached_is_dead(Session *session, uint64_t parcel) {
    struct flat_binder_object flat = {.hdr.type = BINDER_TYPE_BINDER};
    say_parcel(
        session, MESSAGE_ONEWAY,
        (Request){OPEN_SLOT, .attached = parcel, .bytes = &flat, sizeof flat, .n_offsets = 1});
    memcpy(&flat, stage->last_call.data, sizeof flat);
    assert_int_equal(flat.hdr.type, BINDER_TYPE_BINDER);
    assert_true(fake_proxy(&stage->driver, flat.binder)->is_retired);
}

/* With this node as the home. */

static Reference claim(Session *session, uint64_t number, Ticket ticket) {
    BEGIN(2, MESSAGE_CLAIM, 77, number);
    ticket_write(&writer, &ticket);
    wire_put_bool(&writer, true);
    say(session);
    WireReader reader;
    Reference reference;
    open_last(&reader, session, MESSAGE_CLAIMED);
    assert_int_equal(wire_get_u64(&reader), 77);
    reference_read(&reader, &reference);
    return reference;
}

static void assert_denied(Session *session, uint64_t number, Ticket ticket) {
    assert_int_equal(claim(session, number, ticket).kind, REFERENCE_DEAD);
}

static Reference last_rekeyed(const Session *session) {
    WireReader reader;
    open_last(&reader, session, MESSAGE_REKEY);
    Reference reference = {.slot = wire_get_u64(&reader)};
    reference.key = wire_get_u64(&reader);
    ticket_read(&reader, &reference.ticket);
    return reference;
}

/* The value is SHA-256's, as `sha256sum` gives it for the bytes 0 to 15, 1 and seven zeros. */
static void a_branch_is_derived_as_documented(UNUSED void **state) {
    static const uint8_t expected[] = {0xe4, 0x84, 0xc7, 0xa1, 0xfb, 0x4c, 0x90, 0xa7,
                                       0x4c, 0xb4, 0x0c, 0x23, 0x2a, 0xb8, 0xc2, 0x41};
    const Ticket drawn = {5, 0, {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}};
    const Ticket branch = ticket_branch(&drawn, 1);
    assert_memory_equal(branch.proof, expected, TICKET_PROOF_SIZE);
    const Ticket again = ticket_branch(&branch, 2);
    assert_true(ticket_equals(&again, &branch));
}

static void a_claim_needs_a_ticket_for_that_object(UNUSED void **state) {
    const Reference secret = last_named(second);
    const Ticket branch = ticket_branch(&secret.ticket, 3);
    Ticket altered = branch;
    altered.branch++;
    assert_denied(first, secret.number, last_named(first).ticket);
    assert_denied(first, last_named(first).number, branch);
    assert_denied(first, secret.number + 100, branch);
    assert_denied(first, secret.number, altered);
    assert_int_equal(claim(first, secret.number, branch).key, secret.key);
}

static void withdrawing_an_export_revokes_claimants_and_tickets(UNUSED void **state) {
    const Reference secret = last_named(second);
    const Ticket branch = ticket_branch(&secret.ticket, 3);
    const Reference inherited = claim(first, secret.number, branch);
    stop_exporting(1);
    assert_int_equal(first->counts[MESSAGE_DEAD], 1);
    assert_int_equal(second->counts[MESSAGE_DEAD], 2);
    assert_denied(first, secret.number, branch);
    assert_denied(first, secret.number, inherited.ticket);
    assert_denied(second, secret.number, secret.ticket);
    assert_call_fails(first, (Request){.slot = inherited.slot}, "revoked");
    assert_call_fails(second, (Request){.slot = secret.slot}, "revoked");
}

static void only_those_who_keep_an_object_learn_its_new_key(UNUSED void **state) {
    const Reference open = last_named(first);
    stop_exporting(0);
    assert_int_equal(first->counts[MESSAGE_REKEY], 0);
    assert_int_equal(second->counts[MESSAGE_REKEY], 1);
    assert_int_equal(last_rekeyed(second).slot, OPEN_SLOT);
    assert_int_not_equal(last_rekeyed(second).key, open.key);
}

static void a_peer_takes_back_its_own_branch_alone(UNUSED void **state) {
    const Reference secret = last_named(second);
    const Ticket branch = ticket_branch(&secret.ticket, 3);
    const Reference inherited = claim(first, secret.number, branch);
    SAY(second, MESSAGE_WITHDRAW, secret.slot, 4);
    SAY(second, MESSAGE_WITHDRAW, OPEN_SLOT, 3);
    let_sweep();
    assert_int_equal(first->counts[MESSAGE_DEAD], 0);
    assert_denied(first, secret.number, ticket_branch(&secret.ticket, 4));

    /* The sweep waits, since there has just been one. */
    SAY(second, MESSAGE_WITHDRAW, secret.slot, 3);
    assert_int_equal(first->counts[MESSAGE_DEAD], 0);
    stage->core.shared.now = core_deadline(&stage->core);
    stage_poll(stage);
    assert_call_fails(first, (Request){.slot = inherited.slot}, "revoked");
    assert_denied(first, secret.number, inherited.ticket);
    const Ticket fresh = last_rekeyed(second).ticket;
    assert_int_equal(claim(first, secret.number, ticket_branch(&fresh, 5)).kind, REFERENCE_GRANTED);
}

static void a_branch_that_was_kept_is_void_after_a_revocation(UNUSED void **state) {
    const Reference open = last_named(first);
    stop_exporting(1);
    assert_denied(second, open.number, ticket_branch(&open.ticket, 3));
}

static void an_object_that_was_attached_in_time_is_revoked_too(UNUSED void **state) {
    attach(second, 7, (Reference){REFERENCE_RETURNED, last_named(second).slot, true, .home = ""});
    narrow_exports(1, 1);
    assert_int_equal(stage->driver.handles[SECRET_HANDLE].counts[true], 0);
    assert_attached_is_dead(second, 7);
}

static void a_peer_cannot_take_back_what_the_home_has_passed(UNUSED void **state) {
    const Reference secret = last_named(second);
    Object *object = object_find_local(&stage->core.objects, secret.number);
    const Ticket branch = ticket_branch(&secret.ticket, 3);
    claim(first, secret.number, branch);
    assert_non_null(grant_give(first->owner, object, true, (GrantReason){0}));
    claim(first, secret.number, branch);
    SAY(second, MESSAGE_WITHDRAW, secret.slot, 3);
    assert_int_equal(first->counts[MESSAGE_REKEY], 1);
    assert_int_equal(first->counts[MESSAGE_DEAD], 0);
}

static void an_object_that_goes_round_can_still_be_revoked(UNUSED void **state) {
    Reference held = last_named(second);
    for (int i = 0; i < 1000; i++) {
        const Reference next =
            claim(i % 2 ? second : first, held.number, ticket_branch(&held.ticket, 1 + i));
        SAY(i % 2 ? first : second, MESSAGE_RELEASE, held.slot, 1, 1);
        held = next;
    }
    assert_in_range(index_count(&stage->core.objects.branches), 1, 4);
    stop_exporting(1);
    assert_denied(second, held.number, held.ticket);
}

static void streams_and_replies_end_with_their_export(UNUSED void **state) {
    static const struct binder_fd_object fd = {.hdr.type = BINDER_TYPE_FD};
    for (size_t i = 0; i < STAGE_PEERS; i++) {
        SAY(&stage->sessions[i], MESSAGE_ATTACH_STREAM, 1, 2, STREAM_READABLE);
        say_parcel(&stage->sessions[i], MESSAGE_CALL,
                   (Request){OPEN_SLOT, .attached = 1, .bytes = &fd, sizeof fd, .n_offsets = 1});
    }
    stop_exporting(1);
    assert_int_equal(streams_count(first->owner), 1);
    assert_int_equal(streams_count(second->owner), 0);
    fake_reply(stage->last_thread, &(struct binder_transaction_data){0});
    stage_poll(stage);
    assert_int_equal(second->counts[MESSAGE_REPLY], 0);
    assert_int_equal(second->counts[MESSAGE_FAIL], 1);
}

/* With the second peer as the home, and the first as a relay. */

static Reference seconds_object(uint64_t slot, uint64_t key, uint64_t stem) {
    return (Reference){REFERENCE_GRANTED, slot, true, NUMBER, key, {.stem = stem}, "second", 0};
}

static uint64_t key_of(uint64_t proxy) {
    return object_find_proxy(&stage->core.objects, proxy)->identity->key;
}

static void say_rekey(Session *session, uint64_t slot, uint64_t key, uint64_t stem) {
    BEGIN(1, MESSAGE_REKEY, slot, key);
    ticket_write(&writer, &(Ticket){.stem = stem});
    say(session);
}

static void answer_claim(Session *session, uint64_t proxy, Reference reference) {
    BEGIN(1, MESSAGE_CLAIMED, proxy);
    reference_write(&writer, &reference);
    say(session);
}

static void assert_calls_go_to(uint64_t proxy, const Session *session) {
    const size_t before = session->counts[MESSAGE_CALL];
    fake_call(&stage->driver, NULL, &(struct binder_transaction_data){.target.ptr = proxy}, stage);
    stage_poll(stage);
    assert_int_equal(session->counts[MESSAGE_CALL], before + 1);
}

static void a_revoked_peer_cannot_name_the_object_to_another_holder(UNUSED void **state) {
    const uint64_t genuine = import_proxy(second, seconds_object(1, KEY, 1));
    assert_int_equal(pass(first, seconds_object(1, KEY, 2)).binder, genuine);
    attach(first, 7, seconds_object(1, KEY, 2));
    say_rekey(second, 1, NEW_KEY, 1);
    assert_attached_is_dead(first, 7);
    const uint64_t stale = import_proxy(first, seconds_object(2, KEY, 2));
    assert_int_not_equal(stale, genuine);
    answer_claim(second, stale, (Reference){0});
    assert_calls_go_to(stale, first);
    assert_calls_go_to(genuine, second);
}

static void a_relay_that_is_denied_does_not_stand_for_the_object(UNUSED void **state) {
    const uint64_t posed = import_proxy(first, seconds_object(1, KEY, 2));
    answer_claim(first, posed, (Reference){0});
    assert_int_equal(key_of(posed), KEY);
    answer_claim(second, posed, (Reference){0});
    assert_int_not_equal(key_of(posed), KEY);
    assert_int_not_equal(import_proxy(second, seconds_object(1, KEY, 1)), posed);
}

static void a_relay_cannot_take_over_what_is_held_weakly(UNUSED void **state) {
    Reference weak = seconds_object(1, KEY, 1);
    weak.strong = false;
    attach(second, 5, weak);
    const uint64_t proxy = import_proxy(first, seconds_object(1, KEY, 2));
    answer_claim(second, proxy, weak);
    assert_null(object_find_proxy(&stage->core.objects, proxy));
}

static void a_relay_cannot_take_an_identity_by_changing_its_key(UNUSED void **state) {
    const uint64_t genuine = import_proxy(second, seconds_object(1, KEY, 1));
    const uint64_t posed = import_proxy(first, seconds_object(1, NEW_KEY, 2));
    say_rekey(first, 1, KEY, 2);
    assert_int_equal(key_of(genuine), KEY);
    assert_int_not_equal(key_of(posed), KEY);
}

static void a_hand_over_that_crosses_a_revocation_still_goes_direct(UNUSED void **state) {
    const uint64_t proxy = import_proxy(first, seconds_object(1, KEY, 2));
    answer_claim(second, proxy, (Reference){0});
    assert_calls_go_to(proxy, first);
    say_rekey(first, 1, KEY + 1, 3);
    assert_int_equal(second->counts[MESSAGE_CLAIM], 2);
    answer_claim(second, proxy, seconds_object(1, NEW_KEY, 1));
    assert_int_equal(key_of(proxy), NEW_KEY);
    assert_calls_go_to(proxy, second);
}

static void a_relay_hides_its_ticket_and_reports_what_it_revokes(UNUSED void **state) {
    const Reference granted = seconds_object(8, KEY, 1);
    Object *object = object_find_proxy(&stage->core.objects, import_proxy(second, granted));
    directory_set_local(&stage->core.directory, "open", &(Service){.object = object});
    const Ticket given = last_named(first).ticket;
    assert_true(given.branch != 0 && ticket_stems_from(&given, &granted.ticket));
    say_rekey(second, 8, NEW_KEY, 1);
    assert_int_equal(last_rekeyed(first).key, NEW_KEY);

    /* The peer goes to the home, and is later passed the object once more. */
    SAY(first, MESSAGE_RELEASE, last_named(first).slot, 1, 1);
    assert_non_null(grant_give(first->owner, object, true, (GrantReason){0}));
    stop_exporting(0);
    WireReader reader;
    open_last(&reader, second, MESSAGE_WITHDRAW);
    assert_int_equal(wire_get_u64(&reader), 8);
    assert_int_equal(wire_get_u64(&reader), given.branch);
}

static void a_relay_cannot_flood_the_home_with_claims(UNUSED void **state) {
    const uint64_t proxy = import_proxy(first, seconds_object(1, KEY, 0));
    for (uint64_t stem = 1; stem < MAX_PEER_CLAIMS + 10; stem++)
        say_rekey(first, 1, KEY, stem);
    assert_int_equal(second->counts[MESSAGE_CLAIM], MAX_PEER_CLAIMS);
    assert_int_equal(key_of(proxy), KEY);
    assert_int_not_equal(key_of(import_proxy(first, seconds_object(2, NEW_KEY, 1))), NEW_KEY);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_branch_is_derived_as_documented),
        STAGED(a_claim_needs_a_ticket_for_that_object),
        STAGED(withdrawing_an_export_revokes_claimants_and_tickets),
        STAGED(only_those_who_keep_an_object_learn_its_new_key),
        STAGED(a_peer_takes_back_its_own_branch_alone),
        STAGED(a_branch_that_was_kept_is_void_after_a_revocation),
        STAGED(an_object_that_was_attached_in_time_is_revoked_too),
        STAGED(a_peer_cannot_take_back_what_the_home_has_passed),
        STAGED(an_object_that_goes_round_can_still_be_revoked),
        STAGED(streams_and_replies_end_with_their_export),
        STAGED(a_revoked_peer_cannot_name_the_object_to_another_holder),
        STAGED(a_relay_that_is_denied_does_not_stand_for_the_object),
        STAGED(a_relay_cannot_take_over_what_is_held_weakly),
        STAGED(a_relay_cannot_take_an_identity_by_changing_its_key),
        STAGED(a_hand_over_that_crosses_a_revocation_still_goes_direct),
        STAGED(a_relay_cannot_flood_the_home_with_claims),
        STAGED(a_relay_hides_its_ticket_and_reports_what_it_revokes),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
