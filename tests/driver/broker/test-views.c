/* The five views of inspect.h, and what an object's holder may ask about it. */
#include "driver/lib/service.h"
#include <errno.h>
#include <signal.h>
#include <stdio.h>

enum {
    UNKNOWN_HANDLE = 99,
    MARKED_CODE = 4711,
};

/* One process's record with all that is nested in it, or NULL. It lasts until the next call. */
static const char *section_of(const char *text, pid_t pid) {
    static char section[16384];
    char marker[32];
    snprintf(marker, sizeof marker, " pid=%d ", pid);
    const char *start = strstr(text, marker);
    if (!start)
        return NULL;
    const char *end = strstr(start, "\nproc ") ?: start + strlen(start);
    snprintf(section, sizeof section, "%.*s", (int)(end - start), start);
    return section;
}

/* A process that is slow to report is left out, which a loaded machine can bring about. */
static const char *report_of(InspectView view, pid_t pid) {
    const char *section = NULL;
    AWAIT((section = section_of(site_view(view), pid)) && strstr(section, "answers=1"));
    return section;
}

static void wait_in_call(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    RawParcel parcel = {0};
    const uint32_t handle = client_fetch(&thread, SERVICE_PRIVATE);
    client_watch(&thread, handle, 1);
    raw_add(&parcel, "twelve bytes", 12);
    assert_int_equal(client_call(&thread, handle, SERVICE_HOLD, &parcel), 0);
    client_close();
}

static pid_t start_waiting_client(void) {
    const pid_t client = actor_start(wait_in_call, 0);
    AWAIT(site.board->held == 1);
    return client;
}

static void state_shows_who_holds_what(UNUSED void **state) {
    const pid_t client = start_waiting_client();
    const char *text = report_of(INSPECT_STATE, site.service);
    const int64_t node = site_field(text, "ptr=0x5ec000", "id");
    assert_non_null(strstr(text, " context=binder "));
    assert_int_equal(site_field(text, " pid=", "uid"), getuid());
    assert_int_equal(site_field(text, "  map ", "size"), RAW_MAP_SIZE);
    assert_int_equal(site_field(text, "ptr=0x5ec000", "holders"), 1);
    assert_int_equal(site_field(text, "ptr=0x5ec000", "pending"), 1);

    text = report_of(INSPECT_STATE, client);
    assert_int_equal(site_field(text, "  thread ", "tid"), client);
    assert_int_equal(site_field(text, "  ref ", "handle"), 1);
    assert_int_equal(site_field(text, "  ref ", "node"), node);
    assert_int_equal(site_field(text, "  ref ", "strong"), 1);
    assert_int_equal(site_field(text, "  ref ", "watched"), 1);
}

static void transactions_shows_both_ends_of_a_call_while_it_lasts(UNUSED void **state) {
    const pid_t client = start_waiting_client();
    const char *text = report_of(INSPECT_TRANSACTIONS, client);
    const int64_t id = site_field(text, "  outgoing ", "id");
    assert_int_equal(site_field(text, "  outgoing ", "to_pid"), site.service);
    assert_int_equal(site_field(text, "  outgoing ", "code"), SERVICE_HOLD);

    text = report_of(INSPECT_TRANSACTIONS, site.service);
    assert_int_equal(site_field(text, "  incoming ", "id"), id);
    assert_int_equal(site_field(text, "  incoming ", "from_pid"), client);
    assert_int_equal(site_field(text, "  incoming ", "size"), 12);

    site.board->gate_is_open = true;
    actor_finish(client);
    assert_null(strstr(report_of(INSPECT_TRANSACTIONS, site.service), "incoming"));
}

static void call_and_fail(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    client_echo(&thread, 0, 10);
    client_echo_object(&thread, 0x1000);
    assert_int_equal(client_notify(&thread, 0, MARKED_CODE, "12345", 5), 0);
    assert_int_equal(client_call(&thread, UNKNOWN_HANDLE, MARKED_CODE, NULL), -ECOMM);
    client_close();
}

static void stats_counts_commands_and_objects(UNUSED void **state) {
    actor_run(call_and_fail, 0);
    AWAIT(site.board->calls == 3);
    const char *text = report_of(INSPECT_STATS, site.service);
    assert_int_equal(site_field(text, "name=BR_TRANSACTION ", "count"), 3);
    assert_int_equal(site_field(text, "name=BC_REPLY ", "count"), 2);
    assert_int_equal(site_field(text, "kind=transaction", "made"), 3);

    AWAIT(site_field(site_view(INSPECT_STATS), "kind=link", "freed") == 1);
    text = site_view(INSPECT_STATS);
    assert_int_equal(site_field(text, "kind=link", "made"), 1);
    assert_int_equal(site_field(text, "kind=node", "made"), 2);
    assert_int_equal(site_field(text, "kind=node", "freed"), 1);
    assert_int_equal(site_field(text, "quota name=nodes", "used"), 1);
    assert_int_equal(site_field(strstr(text, "closed_endpoints"), "kind=call", "freed"), 2);
}

static void the_log_has_recent_calls_in_order(UNUSED void **state) {
    const pid_t client = actor_start(call_and_fail, 0);
    const char *text = "";
    actor_finish(client);
    AWAIT(strstr(text = site_view(INSPECT_TRANSACTION_LOG), "kind=oneway"));
    assert_int_equal(site_field(text, "kind=call", "size"), 10);
    assert_true(strstr(text, "kind=call") < strstr(text, "kind=oneway"));
    assert_int_equal(site_field(text, "kind=oneway", "code"), MARKED_CODE);
    assert_int_equal(site_field(text, "kind=oneway", "size"), 5);
    assert_int_equal(site_field(text, "kind=oneway", "from_pid"), client);
    assert_int_equal(site_field(text, "kind=oneway", "to_pid"), site.service);
}

static void a_failure_is_logged_beyond_its_process(UNUSED void **state) {
    assert_string_equal(site_view(INSPECT_FAILED_TRANSACTION_LOG), "");
    const pid_t client = actor_start(call_and_fail, 0);
    actor_finish(client);
    const char *text = site_view(INSPECT_FAILED_TRANSACTION_LOG);
    assert_non_null(strstr(text, " result=BR_FAILED_REPLY error=EINVAL "));
    assert_int_equal(site_field(text, "failure ", "handle"), UNKNOWN_HANDLE);
    assert_int_equal(site_field(text, "failure ", "code"), MARKED_CODE);
    assert_int_equal(site_field(text, "failure ", "from_pid"), client);
    assert_string_equal(strchr(text, '\n'), "\n");
}

static void look_as_stranger(UNUSED uintptr_t argument) {
    client_open();
    assert_non_null(section_of(site_view(INSPECT_STATE), getpid()));
    for (InspectView view = 0; view < INSPECT_VIEW_COUNT; view++) {
        const char *text = site_view(view);
        assert_null(section_of(text, site.service));
        assert_null(strstr(text, "uid=0"));
        assert_null(strstr(text, "ptr="));
        assert_null(strstr(text, "code="));
    }
}

static void a_user_sees_nothing_of_other_users(UNUSED void **state) {
    site_need_root();
    actor_run(call_and_fail, 0);
    start_waiting_client();
    actor_finish(actor_start_as(site_stranger(), look_as_stranger, 0));
}

static void a_stopped_process_does_not_hold_up_a_view(UNUSED void **state) {
    actor_suspend(site.service);
    assert_non_null(strstr(section_of(site_view(INSPECT_STATE), site.service), "answers=0"));
    kill(site.service, SIGCONT);
    assert_non_null(strstr(report_of(INSPECT_STATE, site.service), "  node "));
}

static void ask_for_load(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_PRIVATE);
    NodeLoad load = {0};
    client_echo(&thread, handle, 8);
    client_echo(&thread, handle, 8);
    assert_int_equal(client_notify(&thread, handle, SERVICE_ECHO, NULL, 0), 0);
    AWAIT(endpoint_get_load(client_endpoint(), handle, &load) == 0 && load.pending == 0);
    assert_int_equal(load.calls, 2);
    assert_int_equal(load.oneway_calls, 1);
    assert_int_equal(load.pid, site.service);
    assert_int_equal(endpoint_get_load(client_endpoint(), UNKNOWN_HANDLE, &load), -EINVAL);

    site.board->ready = 1;
    AWAIT(site.board->step == 1);
    assert_int_equal(endpoint_get_load(client_endpoint(), handle, &load), -ETIMEDOUT);
    site.board->ready = 2;
    AWAIT(endpoint_get_load(client_endpoint(), handle, &load) == -EPIPE);
}

static void a_holder_can_ask_how_busy_an_object_is(UNUSED void **state) {
    const pid_t client = actor_start(ask_for_load, 0);
    AWAIT(site.board->ready == 1);
    actor_suspend(site.service);
    site.board->step = 1;
    AWAIT(site.board->ready == 2);
    actor_kill(site.service);
    site.service = 0;
    actor_finish(client);
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, service_set_up, site_stop)
    const struct CMUnitTest tests[] = {
        TEST(state_shows_who_holds_what),
        TEST(transactions_shows_both_ends_of_a_call_while_it_lasts),
        TEST(stats_counts_commands_and_objects),
        TEST(the_log_has_recent_calls_in_order),
        TEST(a_failure_is_logged_beyond_its_process),
        TEST(a_user_sees_nothing_of_other_users),
        TEST(a_stopped_process_does_not_hold_up_a_view),
        TEST(a_holder_can_ask_how_busy_an_object_is),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
