#include "driver/lib/service.h"
#include <errno.h>
#include <pthread.h>
#include <signal.h>

enum {
    MAX_LOOPERS = 4
};

static _Atomic uint32_t kept;

static void keep(RawThread *thread, const RawTransaction *call) {
    struct flat_binder_object object;
    if (!raw_get_object(call, 0, &object, sizeof object) || object.hdr.type != BINDER_TYPE_HANDLE)
        return;
    raw_put(thread, BC_ACQUIRE, &object.handle);
    kept = object.handle;
}

static void take_note(const RawTransaction *call) {
    Numbered note;
    if (call->data_size < sizeof note)
        return;
    memcpy(&note, raw_data(call), sizeof note);
    assert_int_equal(note.number, site.board->next_note[note.sender % MAX_SENDERS]++);
    site.board->notes++;
}

static int relay(RawThread *thread, const RawTransaction *call) {
    uint32_t code = SERVICE_ECHO;
    if (call->data_size == sizeof code)
        memcpy(&code, raw_data(call), sizeof code);
    site.board->relaying_thread = gettid();
    return client_call(thread, kept, code, NULL);
}

/* False if the reply is the call itself. */
static bool carry_out(RawThread *thread, const RawTransaction *call, RawParcel *reply) {
    switch (call->code) {
    case SERVICE_WHO: {
        const Witness witness = {call->sender_pid, call->sender_euid, gettid(),
                                 getpriority(PRIO_PROCESS, 0)};
        raw_add(reply, &witness, sizeof witness);
        return true;
    }
    case SERVICE_PRIVATE:
        raw_add_binder(reply, PRIVATE_OBJECT, 0, 0);
        return true;
    case SERVICE_KEEP:
        keep(thread, call);
        return true;
    case SERVICE_GIVE:
        raw_add_handle(reply, kept);
        return true;
    case SERVICE_RELAY:
        raw_add_u32(reply, (uint32_t)relay(thread, call));
        return true;
    case SERVICE_NOTIFY_KEPT:
        raw_add_u32(reply, (uint32_t)client_notify(thread, kept, SERVICE_ECHO, NULL, 0));
        return true;
    case SERVICE_HOLD:
        site.board->held++;
        AWAIT(site.board->gate_is_open);
        return false;
    case SERVICE_NOTE:
        take_note(call);
        return true;
    default:
        return false;
    }
}

static void close_descriptors(const RawTransaction *call) {
    struct binder_fd_object object;
    for (size_t i = 0; raw_get_object(call, i, &object, sizeof object); i++)
        if (object.hdr.type == BINDER_TYPE_FD)
            close((int)object.fd);
}

void service_handle(RawThread *thread, const RawReturn *item) {
    site.board->releases += item->command == BR_RELEASE;
    if (item->command != BR_TRANSACTION)
        return;
    const RawTransaction *call = &item->transaction;
    site.board->calls++;
    site.board->private_calls += call->target.ptr == PRIVATE_OBJECT;

    RawParcel parcel = {0};
    RawTransaction reply = *call;
    if (carry_out(thread, call, &parcel))
        reply = raw_transaction(0, 0, 0, &parcel);
    if (!(call->flags & TF_ONE_WAY))
        raw_reply(thread, &reply);
    close_descriptors(call);
    raw_free(thread, call);
}

void *service_loop(UNUSED void *argument) {
    RawThread thread = client_new_thread();
    int r = raw_put(&thread, BC_ENTER_LOOPER, NULL);
    while (r == 0)
        r = raw_serve(&thread);
    assert_true(r == -ESHUTDOWN || r == -ECONNREFUSED);
    return NULL;
}

static void be_service(uintptr_t loopers) {
    pthread_t threads[MAX_LOOPERS];
    sigset_t stop;
    int number = 0;
    sigemptyset(&stop);
    sigaddset(&stop, SIGTERM);
    sigprocmask(SIG_BLOCK, &stop, NULL);
    /* The usual default, whatever the tests were started with. */
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){1024, 1024}), 0);

    client_open_with(ENDPOINT_UID_REPORTED);
    struct flat_binder_object root = {.flags = FLAT_BINDER_FLAG_ACCEPTS_FDS};
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_SET_CONTEXT_MGR_EXT, &root), 0);
    for (size_t i = 0; i < loopers; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, service_loop, NULL), 0);
    site.board->services++;

    sigwait(&stop, &number);
    client_interrupt();
    for (size_t i = 0; i < loopers; i++)
        pthread_join(threads[i], NULL);
    client_close();
}

void service_start(unsigned loopers) {
    const uint32_t before = site.board->services;
    assert_in_range(loopers, 1, MAX_LOOPERS);
    site.service = actor_start(be_service, loopers);
    AWAIT(site.board->services > before);
}

int service_set_up(UNUSED void **state) {
    site_start(0);
    service_start(2);
    return 0;
}

void service_be_kept(uintptr_t pointer) {
    RawThread thread = client_open();
    client_deposit(&thread, pointer);
    assert_int_equal(raw_flush(&thread), 0);
    site.board->ready++;
    service_loop(NULL);
}

Witness service_ask_who(RawThread *thread, uint32_t handle) {
    const RawTransaction call = raw_transaction(handle, SERVICE_WHO, 0, NULL);
    RawTransaction reply;
    Witness witness;
    assert_int_equal(raw_call(thread, &call, &reply), 0);
    assert_int_equal(reply.data_size, sizeof witness);
    memcpy(&witness, raw_data(&reply), sizeof witness);
    assert_int_equal(raw_free(thread, &reply), 0);
    return witness;
}

static void use_service(RawThread *thread) {
    client_echo(thread, 0, 100);
    client_echo_object(thread, 0x1000);
    client_echo_fd(thread);
    assert_int_equal(service_ask_who(thread, 0).pid, getpid());
}

static void be_bystander(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    client_fetch(&thread, SERVICE_PRIVATE);
    do {
        use_service(&thread);
        site.board->bystander_rounds++;
    } while (TEMP_FAILURE_RETRY(sem_wait(&site.board->bystander_doorbell)) == 0);
}

static void be_newcomer(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    use_service(&thread);
    client_close();
}

void bystander_start(void) {
    actor_start(be_bystander, 0);
    AWAIT(site.board->bystander_rounds == 1);
}

void bystander_check(void) {
    const uint32_t before = site.board->bystander_rounds;
    sem_post(&site.board->bystander_doorbell);
    actor_run(be_newcomer, 0);
    AWAIT(site.board->bystander_rounds > before);
    assert_int_equal(site.board->private_calls, 0);
}
