/*
 * Numbered calls on one handle, which show any that is lost, repeated or out of order.
 *
 *     ledger serve NAME    keeps an account for each client, and prints when one dies
 *     ledger call NAME     calls until SIGUSR1 or the service's death, printing its progress
 */
#include "base/macros.h"
#include <bindermesh/bindermesh.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#define INTERFACE "test.ILedger"

enum {
    LEDGER_OPEN = 1, /* takes an object of the client's, and gives a new account */
    ACCOUNT_ENTER = 1,
    MAX_CALLS = 50000,
    LARGE_SIZE = 200 << 10,
    PAUSE_US = 10 * 1000,
};

typedef struct Account {
    bm_object *holder;
    int32_t calls;
    int32_t oneway_calls;
} Account;

static volatile sig_atomic_t is_done;

static int on_account(void *userdata, UNUSED uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Account *account = userdata;
    int32_t *count = bm_caller_waits(request) ? &account->calls : &account->oneway_calls;
    const int32_t number = bm_parcel_read_i32(request);
    if (number != *count)
        printf("WRONG: call %d where %d was due\n", number, *count);
    *count = number + 1;
    if (bm_caller_waits(request))
        bm_parcel_write_i32(reply, number);
    return 0;
}

static void on_death(void *text, UNUSED bm_object *object) {
    puts(text);
}

static int on_ledger(void *connection, UNUSED uint32_t code, bm_parcel *request, bm_parcel *reply) {
    static Account accounts[64];
    static size_t n_accounts;
    if (n_accounts == ARRAY_SIZE(accounts))
        return BM_BAD_VALUE;
    Account *account = &accounts[n_accounts++];
    account->holder = bm_object_ref(bm_parcel_read_object(request));
    bm_object *object = bm_object_new(connection, INTERFACE, on_account, account, 0);
    bm_parcel_write_object(reply, object);
    bm_object_unref(object);
    static char died[] = "client died";
    return bm_link_to_death(account->holder, on_death, died);
}

static int enter(bm_object *account, int32_t number) {
    static char filler[LARGE_SIZE];
    bm_parcel *request = bm_parcel_new(bm_object_connection(account), INTERFACE);
    bm_parcel *reply = NULL;
    bm_parcel_write_i32(request, number);
    int status = bm_call_oneway(account, ACCOUNT_ENTER, request);
    bm_parcel_write_bytes(request, filler, number % 16 == 15 ? sizeof filler : 0);
    if (status == 0)
        status = bm_call(account, ACCOUNT_ENTER, request, &reply);
    if (status == 0 && bm_parcel_read_i32(reply) != number)
        printf("WRONG: the reply to call %d\n", number);
    bm_parcel_free(request);
    bm_parcel_free(reply);
    return status;
}

static void on_signal(UNUSED int signal) {
    is_done = true;
}

static int keep_calling(bm_object *account) {
    static char died[] = "service died";
    int status = bm_link_to_death(account, on_death, died);
    for (int32_t number = 0; status == 0 && number < MAX_CALLS && !is_done; number++) {
        if ((status = enter(account, number)) == 0)
            printf("call %d\n", number);
        usleep(PAUSE_US);
    }
    if (status != BM_DEAD_OBJECT)
        return status;
    /* The handle must stay dead, whatever has come to life by the time of the signal. */
    puts("dead object");
    while (!is_done)
        usleep(PAUSE_US);
    if (enter(account, 0) != BM_DEAD_OBJECT)
        puts("WRONG: a dead handle came back");
    return 0;
}

static int call(bm_connection *connection, bm_object *own, const char *name) {
    bm_object *ledger = NULL;
    bm_parcel *request = bm_parcel_new(connection, INTERFACE);
    bm_parcel *reply = NULL;
    bm_parcel_write_object(request, own);
    signal(SIGUSR1, on_signal);
    int status = bm_start_threads(connection, 1);
    if (status == 0)
        status = bm_get_service(connection, name, &ledger);
    if (status == 0)
        status = bm_call(ledger, LEDGER_OPEN, request, &reply);
    if (status == 0)
        status = keep_calling(bm_parcel_read_object(reply));
    bm_parcel_free(request);
    bm_parcel_free(reply);
    bm_object_unref(ledger);
    return status;
}

int main(int argc, char **argv) {
    bm_connection *connection = NULL;
    setlinebuf(stdout);
    if (argc != 3 || bm_connect(&connection) < 0)
        return 2;
    bm_object *own = bm_object_new(connection, INTERFACE, on_ledger, connection, 0);
    int status;
    if (strcmp(argv[1], "call") == 0)
        status = call(connection, own, argv[2]);
    else if ((status = bm_add_service(connection, argv[2], own)) == 0)
        status = bm_serve(connection, 1);
    if (status < 0)
        fprintf(stderr, "ledger: %s\n", bm_last_error());
    bm_object_unref(own);
    bm_disconnect(connection);
    return status < 0;
}
