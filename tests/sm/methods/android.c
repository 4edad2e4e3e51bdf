#include "sm/methods/android.h"
#include <stdio.h>
#include <sys/mman.h>

Client client;
int reply_status;
FlatWriter reply;

static int log_fd = -1;
static int real_stderr = -1;
static bool has_begun;

static void put_word(FlatWriter *out, uint32_t word) {
    assert_int_equal(buffer_append(&out->data, &word, sizeof word), 0);
}

static void put_string(FlatWriter *out, const char *text) {
    const size_t length = text ? strlen(text) : 0;
    put_word(out, text ? (uint32_t)length : UINT32_MAX);
    for (size_t i = 0; text && i <= length; i += 2)
        put_word(out, i < length ? (uint8_t)text[i] | (uint32_t)(uint8_t)text[i + 1] << 16 : 0);
}

static void put_object(FlatWriter *out, uint32_t type, uint32_t flags, uint32_t value) {
    const uint64_t offset = out->data.size;
    if (value != 0)
        assert_int_equal(buffer_append(&out->offsets, &offset, sizeof offset), 0);
    const uint32_t words[] = {type, flags, value, 0, 0, 0};
    for (size_t i = 0; i < ARRAY_SIZE(words); i++)
        put_word(out, words[i]);
}

static void put_token(FlatWriter *out, const char *descriptor) {
    put_word(out, client.policy);
    if (client.android->number >= 10)
        put_word(out, UINT32_MAX);
    if (client.android->number >= 11)
        put_word(out, client.marker);
    put_string(out, descriptor);
}

static void put_item(FlatWriter *out, char letter, va_list *arguments) {
    const int number = client.android->number;
    const uint32_t value = strchr("ihvp", letter) ? va_arg(*arguments, uint32_t) : 0;
    if (letter == 'T' || letter == 't')
        put_token(out, letter == 'T' ? "android.os.IServiceManager" : va_arg(*arguments, char *));
    else if (letter == 's')
        put_string(out, va_arg(*arguments, char *));
    else if (letter == 'h')
        put_object(out, 0x73682a85, 0x17f, value);
    else if (letter == 'n' || letter == 'm')
        put_object(out, 0x73622a85, 0, letter == 'm' ? WORLD_SELF_POINTER : 0);
    else if (letter == 'v' && number >= 11)
        put_word(out, number == 12 ? value << 24 | 1 : value);
    else if (letter == 'i' || (letter == 'e' && number >= 11) || (letter == 'p' && number >= 9))
        put_word(out, value);
}

static FlatWriter build(const char *format, va_list *arguments) {
    FlatWriter out = {0};
    for (; *format; format++)
        put_item(&out, *format, arguments);
    return out;
}

void begin(const char *conf) {
    begin_in(DOMAIN_BINDER, conf);
}

void begin_in(Domain domain, const char *conf) {
    if (has_begun)
        end(NULL);
    alarm(TEST_SECONDS);
    world_start_in(domain, conf);
    has_begun = true;
    become("16", 100, 0);
    log_fd = memfd_create("log", MFD_CLOEXEC);
    real_stderr = dup(STDERR_FILENO);
}

int end(UNUSED void **state) {
    if (has_begun)
        world_stop();
    has_begun = false;
    flat_writer_deinit(&reply);
    fd_close(&log_fd);
    fd_close(&real_stderr);
    return 0;
}

void become(const char *release, pid_t pid, uid_t uid) {
    const Android *android = android_named(release);
    client = (Client){.android = android,
                      .policy = android->number >= 10 ? 0x80000000 : 0x00400000,
                      .marker = 0x53595354,
                      .caller = {.pid = pid, .uid = uid}};
}

void ask_written(uint32_t code, FlatWriter *request) {
    flat_writer_deinit(&reply);
    dup2(log_fd, STDERR_FILENO);
    reply_status = world_call(client.caller, code, flat_reader_of_writer(request), &reply);
    dup2(real_stderr, STDERR_FILENO);
    flat_writer_deinit(request);
}

void ask(uint32_t code, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    FlatWriter request = build(format, &arguments);
    va_end(arguments);
    ask_written(code, &request);
}

void add(const char *name, uint32_t handle) {
    ask(client.android->codes.add, "Tshvip", name, handle, SYSTEM, 0, 8);
}

static uint32_t reply_word(size_t offset) {
    uint32_t word;
    assert_true(offset + sizeof word <= reply.data.size);
    memcpy(&word, reply.data.data + offset, sizeof word);
    return word;
}

int find(const char *name) {
    ask(client.android->codes.check2 ?: client.android->codes.check, "Ts", name);
    assert_int_equal(reply_status, 0);
    if (reply.offsets.size == 0)
        return -1;
    const uint32_t value = reply_word(*(const uint64_t *)reply.offsets.data + 8);
    return value == WORLD_SELF_POINTER ? 0 : (int)value;
}

static void assert_same(const Buffer *actual, const Buffer *expected) {
    assert_int_equal(actual->size, expected->size);
    if (expected->size > 0)
        assert_memory_equal(actual->data, expected->data, expected->size);
}

void assert_bytes(const FlatWriter *actual, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    FlatWriter expected = build(format, &arguments);
    va_end(arguments);
    assert_same(&actual->data, &expected.data);
    assert_same(&actual->offsets, &expected.offsets);
    flat_writer_deinit(&expected);
}

void assert_thrown(int32_t exception) {
    assert_int_equal(reply_status, client.android->number <= 10 ? -1 : 0);
    if (client.android->number <= 10)
        return;
    assert_int_equal((int32_t)reply_word(0), exception);
    const size_t message_size = 4 + ALIGN_UP(2 * (size_t)reply_word(4) + 2, 4);
    assert_int_equal(reply.data.size, 4 + message_size + 4);
    assert_int_equal(reply_word(4 + message_size), 0);
    assert_int_equal(reply.offsets.size, 0);
}

const FlatWriter *take_call(uint32_t handle) {
    const SentCall *call = world_take_call();
    assert_non_null(call);
    assert_int_equal(call->handle, handle);
    assert_int_equal(call->code, 1);
    return &call->parcel;
}

int count_logged(const char *text) {
    static char log[1 << 16];
    const ssize_t size = pread(log_fd, log, sizeof log - 1, 0);
    assert_true(size >= 0);
    log[size] = '\0';
    int count = 0;
    for (const char *at = log; (at = strstr(at, text)); at++)
        count++;
    return count;
}
