#include "cluster/probe.h"
#include <pthread.h>
#include <signal.h>
#include <sys/ioctl.h>

static RawDevice device;
static char own_tag[16];

void check_failed(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: not so: %s\n", file, line, condition);
    _exit(1);
}

void probe_open(const char *tag) {
    snprintf(own_tag, sizeof own_tag, "%s", tag);
    const char *map_size = getenv("PROBE_MAP_SIZE");
    CHECK(raw_open(&device, "/dev/binder", map_size ? strtoul(map_size, NULL, 10) : RAW_MAP_SIZE) ==
          0);
}

RawThread *probe_thread(void) {
    static _Thread_local RawThread thread;
    thread.fd = device.fd;
    thread.handler = probe_handle;
    return &thread;
}

Who probe_who(uint64_t object, uint32_t caller_uid) {
    Who who = {.object = object, .thread = (uint32_t)gettid(), .caller_uid = caller_uid};
    memcpy(who.tag, own_tag, sizeof who.tag);
    return who;
}

void probe_start_thread(void *(*function)(void *), void *argument) {
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    CHECK(pthread_create(&thread, &attributes, function, argument) == 0);
    pthread_attr_destroy(&attributes);
}

void probe_free(const RawTransaction *received) {
    CHECK(raw_free(probe_thread(), received) == 0 && raw_flush(probe_thread()) == 0);
}

int probe_try(const RawTransaction *call, RawTransaction *reply) {
    const int r = raw_call(probe_thread(), call, reply);
    if (r < 0 || (call->flags & TF_ONE_WAY) || !(reply->flags & TF_STATUS_CODE))
        return r;
    const int status = (int)number_at(reply, 0);
    probe_free(reply);
    return status;
}

RawTransaction probe_call(uint32_t handle, Code code, const RawParcel *parcel) {
    const RawTransaction call = raw_transaction(handle, code, TF_ACCEPT_FDS, parcel);
    RawTransaction reply;
    const int r = probe_try(&call, &reply);
    if (r != 0)
        fprintf(stderr, "call %u failed with %d\n", code, r);
    CHECK(r == 0);
    return reply;
}

void probe_ask(uint32_t handle, Code code, const RawParcel *parcel, void *answer, size_t size) {
    const RawTransaction reply = probe_call(handle, code, parcel);
    CHECK(reply.data_size == size);
    if (size > 0)
        memcpy(answer, raw_data(&reply), size);
    probe_free(&reply);
}

void probe_count_reference(const Flat *object, bool adds) {
    if (object->hdr.type == BINDER_TYPE_HANDLE)
        raw_put(probe_thread(), adds ? BC_ACQUIRE : BC_RELEASE, &object->handle);
    else if (object->hdr.type == BINDER_TYPE_WEAK_HANDLE)
        raw_put(probe_thread(), adds ? BC_INCREFS : BC_DECREFS, &object->handle);
    CHECK(raw_flush(probe_thread()) == 0);
}

Flat probe_take_object(const RawTransaction *reply) {
    const Flat object = object_at(reply, 0);
    probe_count_reference(&object, true);
    probe_free(reply);
    return object;
}

RawParcel parcel_of_number(uint32_t number) {
    RawParcel parcel = {0};
    raw_add_u32(&parcel, number);
    return parcel;
}

RawParcel parcel_of_object(const Flat *object, uint32_t number) {
    RawParcel parcel = {0};
    raw_add_object(&parcel, object, sizeof *object);
    raw_add_u32(&parcel, number);
    return parcel;
}

Flat flat_of_handle(uint32_t handle) {
    Flat object = {.hdr.type = BINDER_TYPE_HANDLE};
    object.handle = handle;
    return object;
}

Flat object_at(const RawTransaction *transaction, size_t index) {
    Flat object;
    CHECK(raw_get_object(transaction, index, &object, sizeof object));
    return object;
}

uint32_t number_at(const RawTransaction *transaction, size_t offset) {
    uint32_t number;
    CHECK(offset + sizeof number <= transaction->data_size);
    memcpy(&number, raw_data(transaction) + offset, sizeof number);
    return number;
}

static RawParcel manager_request(const char *name) {
    RawParcel parcel = parcel_of_number(0x00400000);
    raw_add_string16(&parcel, "android.os.IServiceManager");
    raw_add_string16(&parcel, name);
    return parcel;
}

static uint32_t find(const char *name, bool bridge_may_fail) {
    const RawParcel request = manager_request(name);
    const RawTransaction call = raw_transaction(0, 2, TF_ACCEPT_FDS, &request);
    RawTransaction reply;
    const int r = probe_try(&call, &reply);
    /* Android 9's protocol has this one status for all that the servicemanager refuses. */
    if (r == -1 && bridge_may_fail)
        return 0;
    if (r != 0)
        fprintf(stderr, "the look-up of %s failed with %d\n", name, r);
    CHECK(r == 0);
    if (reply.offsets_size > 0)
        return probe_take_object(&reply).handle;
    probe_free(&reply);
    return 0;
}

uint32_t probe_find(const char *name) {
    return find(name, false);
}

uint32_t probe_find_if_bridged(const char *name) {
    return find(name, true);
}

uint32_t probe_need(const char *name) {
    const uint32_t handle = probe_find(name);
    if (!handle)
        fprintf(stderr, "%s is not found\n", name);
    CHECK(handle);
    return handle;
}

void probe_register(const char *name, const Flat *object) {
    RawParcel request = manager_request(name);
    raw_add_object(&request, object, sizeof *object);
    raw_add_u32(&request, 0);
    raw_add_u32(&request, 8);
    uint32_t outcome;
    probe_ask(0, 3, &request, &outcome, sizeof outcome);
}

uint8_t pattern_byte(size_t position) {
    return (uint8_t)('a' + (position + position / 1021) % 26);
}

void pattern_write(int fd, size_t size) {
    uint8_t chunk[4096];
    for (size_t position = 0; position < size;) {
        const size_t count = size - position < sizeof chunk ? size - position : sizeof chunk;
        for (size_t i = 0; i < count; i++)
            chunk[i] = pattern_byte(position + i);
        const ssize_t n = write(fd, chunk, count);
        if (n < 0 && errno == EPIPE)
            return;
        CHECK(n > 0);
        position += (size_t)n;
    }
}

size_t pattern_read(int fd, size_t position) {
    uint8_t chunk[16384];
    size_t size = 0;
    for (ssize_t n; (n = read(fd, chunk, sizeof chunk)) != 0;) {
        CHECK(n > 0);
        for (ssize_t i = 0; i < n; i++)
            CHECK(chunk[i] == pattern_byte(position + size++));
    }
    return size;
}

static const struct {
    const char *name;
    int n_words;
    Command *run;
} commands[] = {
    {"serve", 2, command_serve},
    {"serve-without-fds", 1, command_serve_without_fds},
    {"manager", 0, command_manager},
    {"who", 1, command_who},
    {"counters", 1, command_counters},
    {"hand", 3, command_hand},
    {"ask-kept", 2, command_ask_kept},
    {"drop", 2, command_drop},
    {"unblock", 1, command_unblock},
    {"echo", 1, command_echo},
    {"identity", 2, command_identity},
    {"weak", 1, command_weak},
    {"mourn", 1, command_mourn},
    {"stability", 3, command_stability},
    {"chain", 1, command_chain},
    {"flood", 2, command_flood},
    {"crowd", 2, command_crowd},
    {"sizes", 1, command_sizes},
    {"hang", 1, command_hang},
    {"steady", 1, command_steady},
    {"interrupted", 2, command_interrupted},
    {"mix", 2, command_mix},
    {"backlog", 1, command_backlog},
    {"unwanted", 1, command_unwanted},
    {"bulky", 1, command_bulky},
    {"count-on", 2, command_count_on},
    {"doomed-arrays", 1, command_doomed_arrays},
    {"streams", 1, command_streams},
    {"copies", 1, command_copies},
    {"refusals", 1, command_refusals},
    {"gather", 1, command_gather},
    {"spill", 3, command_spill},
    {"converse", 1, command_converse},
    {"send-many", 2, command_send_many},
    {"fetch-many", 2, command_fetch_many},
    {"alias", 2, command_alias},
    {"share", 2, command_share},
    {"share-slowly", 2, command_share_slowly},
    {"bequeath", 1, command_bequeath},
    {"raise", 1, command_raise},
    {"overfill", 1, command_overfill},
};

/* Commands that are separated by "," run one after another, in one process. */
int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGPIPE, SIG_IGN);
    CHECK(argc > 1);
    probe_open(strcmp(argv[1], "serve") == 0 && argc > 2 ? argv[2] : "client");
    for (int first = 1, end; first < argc; first = end + 1) {
        end = first + 1;
        while (end < argc && strcmp(argv[end], ",") != 0)
            end++;
        argv[end] = NULL;
        size_t i = 0;
        while (i < COUNT_OF(commands) && strcmp(argv[first], commands[i].name) != 0)
            i++;
        CHECK(i < COUNT_OF(commands) && end - first > commands[i].n_words);
        commands[i].run(argv + first + 1);
    }
    /* Other threads may be inside the driver, and leave nothing to clean up. */
    _exit(0);
}
