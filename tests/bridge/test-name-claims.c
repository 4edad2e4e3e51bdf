/* Names that are offered without a grant, and claimed at the first look-up. */
#include "base/clock.h"
#include "bridge/lib/script.h"

enum {
    TAG = 77,
    NUMBER = 20,
    KEY = 21,
    SLOT = 4,
};

static const char *provided[] = {"open", NULL};
static ServiceConfig provider = {.name = "provider", .provides = {provided, 1}};

static void register_open(uint32_t handle) {
    const struct flat_binder_object flat = fake_handle_object(handle, true);
    directory_set_local(
        &stage->core.directory, "open",
        &(Service){.object = handle ? object_from_flat(&stage->core.objects, &flat) : NULL});
    stage_poll(stage);
}

static int set_up(void **state) {
    script_set_up(state);
    stage->core.directory.is_on_demand = true;
    stage->peers_claim_names = true;
    stage->config.services = &provider;
    stage->config.n_services = 1;
    stage_reconnect(first);
    stage_reconnect(second);
    register_open(OPEN_HANDLE);
    return 0;
}

static const Object *open_object(void) {
    return INDEX_FIND(&stage->core.objects.by_handle, OPEN_HANDLE, Object, by_handle);
}

static void claim(Session *session, const char *name) {
    buffer_deinit(&session->last[MESSAGE_CLAIMED]);
    BEGIN(1, MESSAGE_NAME_CLAIM, TAG);
    wire_put_string(&writer, name);
    say(session);
}

static Reference last_claimed(const Session *session) {
    WireReader reader;
    Reference reference;
    open_last(&reader, session, MESSAGE_CLAIMED);
    assert_int_equal(wire_get_u64(&reader), TAG);
    reference_read(&reader, &reference);
    return reference;
}

static Demand assert_demanded(bool wants_start_only) {
    Demand demand;
    assert_true(directory_take_demand(&stage->core.directory, &demand));
    assert_string_equal(demand.name, "open");
    assert_int_equal(!demand.wants_object, wants_start_only);
    return demand;
}

static void an_export_is_held_strongly_only_while_it_is_claimed(UNUSED void **state) {
    assert_false(open_object()->handle_is_strong);
    claim(first, "open");
    assert_int_equal(first->last[MESSAGE_CLAIMED].size, 0);
    assert_demanded(false);
    register_open(OPEN_HANDLE);
    const Reference granted = last_claimed(first);
    assert_int_equal(granted.kind, REFERENCE_GRANTED);
    assert_true(open_object()->handle_is_strong);
    SAY(first, MESSAGE_RELEASE, granted.slot, 1, 1);
    assert_false(open_object()->handle_is_strong);
}

static void a_peer_claims_and_starts_only_what_is_exported_to_it(UNUSED void **state) {
    claim(first, "secret");
    assert_int_equal(last_claimed(first).kind, REFERENCE_DEAD);
    claim(second, "unknown");
    assert_int_equal(last_claimed(second).kind, REFERENCE_DEAD);
    register_open(0);
    const Strings exports = stage->peers[0].exports;
    stage->peers[0].exports = (Strings){0};
    BEGIN(1, MESSAGE_NAME_START);
    wire_put_string(&writer, "open");
    say(first);
    assert_true(list_is_empty(&stage->core.directory.demands));
    stage->peers[0].exports = exports;
    BEGIN(1, MESSAGE_NAME_START);
    wire_put_string(&writer, "open");
    say(first);
    assert_true(assert_demanded(true).may_start);
}

static void a_claim_that_crosses_an_exit_gets_the_next_instance(UNUSED void **state) {
    claim(first, "open");
    assert_true(assert_demanded(false).may_start);
    register_open(0);
    assert_true(assert_demanded(false).may_start);
    register_open(SECRET_HANDLE);
    assert_int_equal(last_claimed(first).kind, REFERENCE_GRANTED);
    /* The servicemanager must learn that this instance has a client, however soon that leaves. */
    assert_false(assert_demanded(false).may_start);
    register_open(SECRET_HANDLE);
    assert_true(list_is_empty(&stage->core.directory.demands));

    register_open(0);
    claim(first, "open");
    claim(second, "open");
    stage_reconnect(second);
    stage->core.shared.now += 30 * NS_PER_SECOND;
    stage_poll(stage);
    assert_int_equal(last_claimed(first).kind, REFERENCE_DEAD);
}

static void
a_death_restarts_a_claimed_service_only_once_the_manager_reports_it(UNUSED void **state) {
    claim(first, "open");
    assert_demanded(false);
    fake_kill(&stage->driver, OPEN_HANDLE);
    stage_poll(stage);
    assert_int_equal(first->last[MESSAGE_CLAIMED].size, 0);
    assert_true(list_is_empty(&stage->core.directory.demands));
    register_open(0);
    assert_true(assert_demanded(false).may_start);
}

static void a_peer_of_the_first_release_is_granted_the_object(UNUSED void **state) {
    stage->peers_claim_names = false;
    stage_reconnect(first);
    assert_false(assert_demanded(false).may_start);
    register_open(OPEN_HANDLE);
    assert_int_equal(last_named(first).kind, REFERENCE_GRANTED);
    assert_int_equal(first->last[MESSAGE_NAME_OFFER].size + first->last[MESSAGE_NAME_DECLARE].size,
                     0);
}

static void withdrawing_an_unclaimed_export_changes_the_key(UNUSED void **state) {
    static PeerConfig peers[STAGE_PEERS];
    static Config config;
    const uint64_t key = open_object()->identity->key;
    memcpy(peers, stage->peers, sizeof peers);
    peers[0].exports = (Strings){0};
    config = stage->config;
    config.peers = peers;
    core_reload(&stage->core, &config);
    assert_int_not_equal(open_object()->identity->key, key);

    WireReader reader;
    char name[SERVICE_NAME_SIZE];
    open_last(&reader, second, MESSAGE_NAME_OFFER);
    wire_get_string(&reader, name, sizeof name);
    assert_int_equal(wire_get_u64(&reader), open_object()->identity->number);
    assert_int_equal(wire_get_u64(&reader), open_object()->identity->key);
}

/* The proxy is held. */
static Object *look_up(const char *name, uint64_t number) {
    BEGIN(6, MESSAGE_NAME_OFFER);
    wire_put_string(&writer, name);
    const uint64_t fields[] = {number, KEY, STABILITY_SYSTEM, DUMP_PRIORITY_DEFAULT};
    for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
        wire_put_uint(&writer, fields[i]);
    wire_put_bool(&writer, false);
    say(first);
    NameChange change;
    assert_true(directory_take_change(&stage->core.directory, &change));
    assert_null(change.service.object);
    directory_borrow(&stage->core.directory, name, "FIRST");
    assert_true(directory_take_change(&stage->core.directory, &change));
    assert_int_equal(change.kind, NAME_LENT);
    return change.service.object;
}

static void answer_claim(const Object *proxy, uint64_t number) {
    BEGIN(1, MESSAGE_CLAIMED, object_serial(proxy));
    reference_write(&writer, &(Reference){REFERENCE_GRANTED, SLOT + number, true, .number = number,
                                          .key = KEY});
    say(first);
}

static void a_proxy_follows_its_name_unless_another_name_has_given_it_too(UNUSED void **state) {
    Object *alone = look_up("alone", NUMBER);
    answer_claim(alone, NUMBER + 1);
    assert_int_equal(alone->home.by_slot.number, SLOT + NUMBER + 1);
    object_drop(alone, true);

    Object *shared = look_up("replaced", NUMBER + 2);
    assert_ptr_equal(look_up("kept", NUMBER + 2), shared);
    answer_claim(shared, NUMBER + 3);
    assert_true(object_is_unclaimed(shared));
    answer_claim(shared, NUMBER + 2);
    assert_int_equal(shared->home.by_slot.number, SLOT + NUMBER + 2);
    object_drop(shared, true);
    object_drop(shared, true);
}

static void a_proxy_follows_its_name_however_often_that_was_looked_up(UNUSED void **state) {
    Object *twice = look_up("twice", NUMBER);
    NameChange change;
    directory_borrow(&stage->core.directory, "twice", "first");
    assert_true(directory_take_change(&stage->core.directory, &change));
    assert_ptr_equal(change.service.object, twice);
    answer_claim(twice, NUMBER + 1);
    assert_int_equal(twice->home.by_slot.number, SLOT + NUMBER + 1);
    object_drop(twice, true);
    object_drop(twice, true);
}

static void a_context_that_the_node_lacks_is_ignored(UNUSED void **state) {
    SAY(first, MESSAGE_TYPES_PER_CONTEXT * DOMAIN_HWBINDER + MESSAGE_NAME_OFFER);
    assert_string_equal(first->failure, "");
    SAY(first, MESSAGE_NAME_OFFER);
    assert_session_fails(first, "a malformed NAME_OFFER");
}

static void declare(Domain domain, unsigned number) {
    char name[16];
    snprintf(name, sizeof name, "n%u", number);
    BEGIN(2, MESSAGE_TYPES_PER_CONTEXT * domain + MESSAGE_NAME_DECLARE);
    wire_put_string(&writer, name);
    wire_put_bool(&writer, true);
    stage_deliver(first, wire_writer_bytes(&writer));
}

static void contexts_share_a_peers_limits(UNUSED void **state) {
    const Peer *peer = peer_find(&stage->core.shared, "first");
    assert_ptr_equal(peer_find(&stage->vendor_core.shared, "first")->quota, peer->quota);
    for (unsigned i = 0; i < MAX_PEER_NAMES; i++)
        declare(i % 2 ? DOMAIN_BINDER : DOMAIN_VNDBINDER, i);
    assert_string_equal(first->failure, "");
    declare(DOMAIN_VNDBINDER, MAX_PEER_NAMES);
    assert_session_fails(first, "too many names");
}

#define CLAIMING(test) cmocka_unit_test_setup_teardown(test, set_up, script_tear_down)

int main(void) {
    const struct CMUnitTest tests[] = {
        CLAIMING(an_export_is_held_strongly_only_while_it_is_claimed),
        CLAIMING(a_peer_claims_and_starts_only_what_is_exported_to_it),
        CLAIMING(a_claim_that_crosses_an_exit_gets_the_next_instance),
        CLAIMING(a_death_restarts_a_claimed_service_only_once_the_manager_reports_it),
        CLAIMING(a_peer_of_the_first_release_is_granted_the_object),
        CLAIMING(withdrawing_an_unclaimed_export_changes_the_key),
        CLAIMING(a_proxy_follows_its_name_unless_another_name_has_given_it_too),
        CLAIMING(a_proxy_follows_its_name_however_often_that_was_looked_up),
        CLAIMING(contexts_share_a_peers_limits),
        CLAIMING(a_context_that_the_node_lacks_is_ignored),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
