/* The least of a stock servicemanager: check, add and list as Android 9 and 16 ask for them. */
#include "cluster/probe.h"
#include <sys/ioctl.h>

enum {
    MAX_SERVICES = 32,
    DESCRIPTOR_SIZE = 60,
    DESCRIPTOR_UNITS = 26,
    LEVEL_SYSTEM = 12,
};

typedef struct Entry {
    char name[128];
    uint32_t handle; /* 0 after its death; the name stays */
    uint32_t priority;
} Entry;

static Entry entries[MAX_SERVICES];
static size_t n_entries;

/* Returns the offset after the name. */
static size_t read_name(const RawTransaction *call, size_t offset, char name[128]) {
    const uint32_t length = number_at(call, offset);
    CHECK(length < 128 && offset + 4 + 2 * (size_t)length <= call->data_size);
    for (size_t i = 0; i < length; i++)
        name[i] = (char)raw_data(call)[offset + 4 + 2 * i];
    name[length] = '\0';
    return offset + 4 + (2 * length + 2 + 3) / 4 * 4;
}

static Entry *find(const char *name) {
    for (size_t i = 0; i < n_entries; i++)
        if (strcmp(entries[i].name, name) == 0)
            return &entries[i];
    return NULL;
}

static void check(const RawTransaction *call, size_t offset, bool aidl, RawParcel *reply) {
    char name[128];
    read_name(call, offset, name);
    const Entry *entry = find(name);
    const bool is_found = entry && entry->handle;
    static const uint32_t service_header[] = {0, 1, 0, 1, 36};
    static const Flat null = {.hdr.type = BINDER_TYPE_BINDER};
    if (aidl)
        raw_add(reply, service_header, sizeof service_header);
    if (is_found)
        raw_add_handle(reply, entry->handle);
    else if (aidl)
        raw_add(reply, &null, sizeof null);
    if (aidl)
        raw_add_u32(reply, is_found ? LEVEL_SYSTEM : 0);
    if (aidl || !is_found)
        raw_add_u32(reply, 0);
}

static void add(RawThread *thread, const RawTransaction *call, size_t offset, RawParcel *reply) {
    char name[128];
    read_name(call, offset, name);
    Entry *entry = find(name);
    CHECK(entry || n_entries < MAX_SERVICES);
    if (!entry)
        entry = &entries[n_entries++];
    const Flat object = object_at(call, 0);
    const Flat earlier = flat_of_handle(entry->handle);
    const struct binder_handle_cookie watch = {object.handle, object.handle};
    probe_count_reference(&object, true);
    raw_put(thread, BC_REQUEST_DEATH_NOTIFICATION, &watch);
    if (entry->handle)
        probe_count_reference(&earlier, false);
    memcpy(entry->name, name, sizeof name);
    entry->handle = object.handle;
    entry->priority = number_at(call, call->data_size - 4);
    raw_add_u32(reply, 0);
}

/* Returns whether there was anything to list. */
static bool list(const RawTransaction *call, size_t offset, bool aidl, RawParcel *reply) {
    const char *names[MAX_SERVICES];
    uint32_t count = 0;
    for (size_t i = 0; i < n_entries; i++)
        if (entries[i].priority && (entries[i].handle || !aidl))
            names[count++] = entries[i].name;
    if (!aidl) {
        if (number_at(call, offset) < count)
            raw_add_string16(reply, names[number_at(call, offset)]);
        return reply->size > 0;
    }
    raw_add_u32(reply, 0);
    raw_add_u32(reply, count);
    for (uint32_t i = 0; i < count; i++)
        raw_add_string16(reply, names[i]);
    return true;
}

static bool answer(RawThread *thread, const RawTransaction *call, RawParcel *reply) {
    if (call->data_size < 4 + DESCRIPTOR_SIZE)
        return call->code == 0x5f504e47;
    const bool aidl = number_at(call, 4) != DESCRIPTOR_UNITS;
    const size_t offset = (aidl ? 12 : 4) + DESCRIPTOR_SIZE;
    const uint32_t code = call->code - (aidl ? 2 : 0);
    if (code == 2)
        check(call, offset, aidl, reply);
    else if (code == 3)
        add(thread, call, offset, reply);
    else
        return code == 4 && list(call, offset, aidl, reply);
    return true;
}

static void handle(RawThread *thread, const RawReturn *item) {
    for (size_t i = 0; item->command == BR_DEAD_BINDER && i < n_entries; i++) {
        const Flat dead = flat_of_handle(entries[i].handle);
        if (dead.handle == item->cookie) {
            probe_count_reference(&dead, false);
            entries[i].handle = 0;
        }
    }
    if (item->command != BR_TRANSACTION)
        return;
    RawParcel parcel = {0};
    const bool is_done = answer(thread, &item->transaction, &parcel);
    if (!is_done)
        parcel = parcel_of_number((uint32_t)-1);
    const RawTransaction reply = raw_transaction(0, 0, is_done ? 0 : TF_STATUS_CODE, &parcel);
    raw_free(thread, &item->transaction);
    raw_reply(thread, &reply);
}

void command_manager(char **words) {
    RawThread thread = {.fd = probe_thread()->fd, .handler = handle};
    CHECK(!words[0]);
    /* The driver frees the role some time after its last holder has exited. */
    while (ioctl(thread.fd, BINDER_SET_CONTEXT_MGR, 0) < 0) {
        CHECK(errno == EBUSY);
        usleep(10000);
    }
    raw_put(&thread, BC_ENTER_LOOPER, NULL);
    puts("managing");
    while (raw_serve(&thread) == 0)
        continue;
}
