/*
 * Runs the input as a script of requests, deaths, reloads and pauses against one manager. A request
 * is built from pieces, so that tokens and objects are easy to hit; any piece may be raw bytes.
 * Each reply also goes through the client's decoders.
 */
#include "base/clock.h"
#include "sm/methods/world.h"

#define TLS "[tls]\nca = ca\ncert = cert\nkey = key\n"

typedef struct Input {
    const uint8_t *data;
    size_t size;
} Input;

enum {
    HANDLES = 6,
    MAX_PIECES = 8,
};

static const char *const confs[] = {
    TLS "[peer b]\naddress = b\n[peer c]\naddress = c\n[service s]\nexec = s\nprovides = x/y, "
        "hwbinder:x@1.0::I/y\n",
    TLS "[node]\nandroid = 12\n[peer c]\naddress = c\n[peer b]\naddress = b\n"
        "[access x*]\nadd = *\nfind = @1, label:a*, 0\nlist = 1000\n",
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static uint8_t next(Input *input) {
    if (input->size == 0)
        return 0;
    input->size--;
    return *input->data++;
}

static void write_binder(FlatWriter *request, const FlatForm *form, uint8_t choice) {
    ServiceBinder binder = {.object.hdr.type = choice ? BINDER_TYPE_HANDLE : BINDER_TYPE_BINDER};
    binder.object.handle = choice % HANDLES;
    manager_write_binder(request, form, &binder);
}

static void write_record(FlatWriter *request, uint8_t choice) {
    NameRecord record = {.name = {"xy"[choice & 1]}, .node = {"bc"[choice >> 1 & 1]}};
    static const uint32_t kinds[] = {0, RECORD_GONE, RECORD_LOAN, RECORD_DECLARATION};
    record.flags = kinds[choice >> 6];
    record.priority = DUMP_PRIORITY_DEFAULT;
    record.binder.object.handle = (choice >> 2) % HANDLES;
    record.binder.object.hdr.type = record.binder.object.handle ? BINDER_TYPE_HANDLE : 0;
    name_record_write(request, &record);
}

static void write_piece(FlatWriter *request, const FlatForm *form, char kind, Input *input) {
    static const char *const texts[] = {"x",    "x",       "x",          "y",
                                        "x/y",  "x@b",     "",           "14",
                                        "find", "x@alpha", MANAGER_NAME, BRIDGE_SERVICE_NAME};
    const uint8_t choice = next(input);
    if (kind == 's') {
        flat_write_string(request, texts[choice % ARRAY_SIZE(texts)]);
    } else if (kind == 'b') {
        write_binder(request, form, choice);
    } else if (kind == 'i') {
        flat_write_i32(request, (int8_t)choice);
    } else if (kind == 'k') {
        flat_write_raw(request, world_token, sizeof world_token);
    } else if (kind == 'r') {
        write_record(request, choice);
    } else if (kind == 'c') {
        flat_write_raw(request, (int32_t[]){1, 20, 1, 'a', choice % 4, choice / 4}, 24);
    } else {
        const size_t size = MIN(choice, input->size);
        if (kind == 'u')
            flat_write_i32(request, (int32_t)(size / 2) - 1);
        flat_write_raw(request, input->data, size);
        input->data += size;
        input->size -= size;
    }
}

/* Writes the arguments that the method takes, or else any. Returns the code. */
static uint32_t write_request(FlatWriter *request, const FlatForm *form, bool is_regular,
                              Input *input) {
    /* The public methods in order, and then the private ones. */
    static const char *const shapes[] = {"s", "s", "s",  "s", "sbii", "i",  "sb", "sb",  "s",
                                         "s", "s", "s",  "s", "sbb",  "sb", "",   "css", "is",
                                         "s", "b", "kb", "b", "krr",  "i",  "krr"};
    static const char kinds[] = "sbikrcu?";
    const uint32_t index = next(input) % ARRAY_SIZE(shapes);
    const bool is_public = index < METHOD_COUNT;
    if (is_public && (is_regular || next(input) < 0xf0))
        flat_write_token(request, form, MANAGER_DESCRIPTOR);
    for (const char *kind = shapes[index]; is_regular && *kind; kind++)
        write_piece(request, form, *kind, input);
    for (int pieces = is_regular ? 0 : next(input) % MAX_PIECES; pieces > 0; pieces--)
        write_piece(request, form, kinds[next(input) % strlen(kinds)], input);
    return is_public ? form->dialect->codes[index] : PRIVATE_HELLO + index - METHOD_COUNT;
}

static uint32_t write_hidl_request(FlatWriter *request, Input *input) {
    static const char *const shapes[] = {"",   "ts",  "sb",   "ts", "",    "t", "tsb", "",
                                         "ts", "tsb", "tsbb", "bb", "sbv", "t", "tsb"};
    static const char *const interfaces[] = {
        "x@1.1::I", "x@1.0::I", "x@1.0::I", HIDL_BASE, "", "android.hidl.manager@1.0::I", "x/y"};
    static const char *const instances[] = {"y", "z", "", "y@b"};
    const uint32_t code = next(input) % ARRAY_SIZE(shapes);
    hidl_write_token(request, code < 9    ? HIDL_MANAGER(0)
                              : code == 9 ? HIDL_MANAGER(1)
                                          : HIDL_MANAGER(2));
    for (const char *kind = shapes[code]; *kind; kind++) {
        const uint8_t choice = next(input);
        struct flat_binder_object binder = {.hdr.type =
                                                choice ? BINDER_TYPE_HANDLE : BINDER_TYPE_BINDER};
        binder.handle = choice % HANDLES;
        if (*kind == 'b')
            flat_write_object(request, &binder);
        else if (*kind == 'v')
            hidl_write_strings(request, interfaces + choice % 4, choice / 4 % 4);
        else
            hidl_write_string(request, *kind == 't' ? interfaces[choice % ARRAY_SIZE(interfaces)]
                                                    : instances[choice % ARRAY_SIZE(instances)]);
    }
    /* A sender may leave objects out of the offsets, or cut the request short. */
    const uint8_t damage = next(input);
    if (damage >= 0xf8)
        request->offsets.size /= 2;
    else if (damage >= 0xf0)
        request->data.size -= MIN(request->data.size, 4 * (size_t)(damage - 0xef));
    return code;
}

static void decode_as_client(const FlatWriter *parcel, const Dialect *dialect, uint32_t code) {
    FlatReader readers[4];
    for (size_t i = 0; i < ARRAY_SIZE(readers); i++)
        readers[i] = flat_reader_of_writer(parcel);
    manager_read_lookup(&readers[0], dialect, code, &(ServiceBinder){0});
    manager_read_list(&readers[1], dialect);
    manager_info_read(&readers[2], &(ManagerInfo){0});
    name_record_read(&readers[3], &(NameRecord){0});
}

static void send_request(Input *input, bool is_regular) {
    static const uid_t uids[] = {0, 0, 1000, 99000};
    const uint8_t who = next(input);
    const FlatForm form = {dialect_of(next(input) % RELEASE_COUNT), MARKER_SYSTEM};
    FlatWriter request = {0};
    FlatWriter reply = {0};
    const uint32_t code = manager_is_hidl(&world.manager) && is_regular
                              ? write_hidl_request(&request, input)
                              : write_request(&request, &form, is_regular, input);
    const Caller caller = {.pid = who < 0xc0 ? 1 : who % 4, .uid = uids[who / 64]};
    world_call(caller, code, flat_reader_of_writer(&request), &reply);
    decode_as_client(&request, form.dialect, code);
    decode_as_client(&reply, form.dialect, code);
    flat_writer_deinit(&request);
    flat_writer_deinit(&reply);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    Input input = {data, size};
    static const char *const chain[] = {"x@1.1::I", "x@1.0::I", HIDL_BASE, NULL};
    world_start_in(next(&input) % 4 == 1 ? DOMAIN_HWBINDER : DOMAIN_BINDER, confs[0]);
    for (size_t i = 1; i < ARRAY_SIZE(chain); i++)
        world.objects[i].chain = chain + i - 1;
    while (input.size > 0) {
        const uint8_t step = next(&input);
        const uint8_t value = step >> 4;
        switch (step % 16) {
        case 0:
            world_kill(value % HANDLES);
            break;
        case 1:
            world.objects[value % HANDLES].strong_count = next(&input) % 5 - 1;
            world.objects[value % HANDLES].send_status = value < 12 ? 0 : BM_DEAD_OBJECT;
            break;
        case 2:
            world.processes[value % 4].ancestry.start_time += value / 8;
            world_pass_time(value * NS_PER_SECOND / 2);
            break;
        case 3:
            world_reload(confs[value % ARRAY_SIZE(confs)]);
            break;
        default:
            send_request(&input, step % 16 > 7);
        }
    }
    world_stop();
    return 0;
}

/* The manager's log lines would drown the fuzzer's. */
void log_write(UNUSED LogLevel level, UNUSED const char *format, ...) {
}

bool log_limit_allows(UNUSED LogLimit *limit, UNUSED uint64_t now) {
    return true;
}
