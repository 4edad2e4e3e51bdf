/*
 * The token's layout tells the legacy releases from the AIDL ones. Among the latter one code means
 * different methods, so the arguments are read as each release would read them: those that consume
 * the parcel exactly are the ones that fit, and the KnownCaller picks among them.
 */
#include "sm/methods/request.h"

/* libgbinder sends this at every level. No libbinder with a three-word token does. */
#define GBINDER_POLICY UINT32_C(0x00400000)

/* s: String16. b: binder. i: i32. c: CallerContext. */
static const char *const signatures[METHOD_COUNT] = {
    [METHOD_GET_SERVICE] = "s",
    [METHOD_GET_SERVICE2] = "s",
    [METHOD_CHECK_SERVICE] = "s",
    [METHOD_CHECK_SERVICE2] = "s",
    [METHOD_ADD_SERVICE] = "sbii",
    [METHOD_LIST_SERVICES] = "i",
    [METHOD_REGISTER_FOR_NOTIFICATIONS] = "sb",
    [METHOD_UNREGISTER_FOR_NOTIFICATIONS] = "sb",
    [METHOD_IS_DECLARED] = "s",
    [METHOD_GET_DECLARED_INSTANCES] = "s",
    [METHOD_UPDATABLE_VIA_APEX] = "s",
    [METHOD_GET_UPDATABLE_NAMES] = "s",
    [METHOD_GET_CONNECTION_INFO] = "s",
    [METHOD_REGISTER_CLIENT_CALLBACK] = "sbb",
    [METHOD_TRY_UNREGISTER_SERVICE] = "sb",
    [METHOD_GET_SERVICE_DEBUG_INFO] = "",
    [METHOD_CHECK_SERVICE_ACCESS] = "css",
};

static String16 read_string(FlatReader *reader) {
    const String16 string = flat_read_string16(reader);
    if (!string.units)
        flat_reader_fail(reader, BM_UNEXPECTED_NULL);
    return string;
}

static ServiceBinder read_binder(FlatReader *reader, StabilityForm form) {
    ServiceBinder binder = {.object = flat_read_object(reader)};
    if (binder.object.hdr.type == BINDER_TYPE_FD)
        flat_reader_fail(reader, BM_BAD_TYPE);
    if (form == STABILITY_FORM_ABSENT)
        return binder;
    StabilityForm seen = form;
    binder.level = flat_read_stability(reader, &seen);
    if (seen != form || flat_object_is_null(&binder.object) != (binder.level == STABILITY_NONE))
        flat_reader_fail(reader, BM_BAD_TYPE);
    return binder;
}

/* Gives its sidName, and puts its pid and uid in the request's numbers. */
static String16 read_caller_context(FlatReader *reader, Request *request) {
    if (flat_read_i32(reader) == 0)
        flat_reader_fail(reader, BM_UNEXPECTED_NULL);
    const size_t start = reader->position;
    const uint32_t size = (uint32_t)flat_read_i32(reader);
    const String16 label = read_string(reader);
    request->numbers[0] = flat_read_i32(reader);
    request->numbers[1] = flat_read_i32(reader);
    const size_t used = reader->position - start;
    if (size < used)
        flat_reader_fail(reader, BM_BAD_VALUE);
    else if (size > used)
        flat_read_raw(reader, size - used);
    return label;
}

static int read_arguments(Request *request, const Dialect *dialect, uint32_t code,
                          FlatReader reader) {
    request->form.dialect = dialect;
    request->method = dialect_method(dialect, code);
    if (request->method == METHOD_COUNT)
        return BM_UNKNOWN_TRANSACTION;

    const bool by_index = !dialect->aidl && request->method == METHOD_LIST_SERVICES;
    String16 *string = request->strings;
    ServiceBinder *binder = request->binders;
    request->n_numbers = 0;
    for (const char *kind = by_index ? "ii" : signatures[request->method]; *kind; kind++) {
        if (*kind == 's')
            *string++ = read_string(&reader);
        else if (*kind == 'c')
            *string++ = read_caller_context(&reader, request);
        else if (*kind == 'b')
            *binder++ = read_binder(&reader, dialect->stability_form);
        else if (dialect->aidl || flat_remaining(&reader) >= sizeof(int32_t))
            request->numbers[request->n_numbers++] = flat_read_i32(&reader);
    }
    return reader.error ?: flat_remaining(&reader) > 0 ? -E2BIG : 0;
}

static ReleaseSet releases_with_token(unsigned words) {
    ReleaseSet set = 0;
    for (Release release = 0; release < RELEASE_COUNT; release++)
        if (dialect_of(release)->token_words == words)
            set |= RELEASE_BIT(release);
    return set;
}

/* libgbinder takes every look-up's reply for a bare binder. */
static ReleaseSet releases_with_bare_reply(uint32_t code) {
    ReleaseSet set = 0;
    for (Release release = 0; release < RELEASE_COUNT; release++) {
        const Dialect *dialect = dialect_of(release);
        if (dialect_lookup_form(dialect, dialect_method(dialect, code)) == LOOKUP_FORM_BARE)
            set |= RELEASE_BIT(release);
    }
    return set;
}

/* The legacy managers read missing integers as 0 and ignore what is left over. */
static int decode_legacy(Request *request, uint32_t code, FlatReader reader, KnownCaller *known,
                         Release fallback) {
    ReleaseSet fits = releases_with_token(request->form.dialect->token_words);
    const int status = read_arguments(request, request->form.dialect, code, reader);
    if (status < 0 && status != -E2BIG)
        return status;
    const bool tells_8_from_9 =
        request->method == METHOD_ADD_SERVICE || request->method == METHOD_LIST_SERVICES;
    if (tells_8_from_9 && (fits & RELEASE_BIT(RELEASE_8)))
        fits = RELEASE_BIT(request->n_numbers == 2 ? RELEASE_9 : RELEASE_8);
    known_caller_learn(known, fits);
    request->form.dialect = dialect_of(known_caller_choose(known, fits, 0, fallback));
    return 0;
}

static int decode_aidl(Request *request, uint32_t code, FlatReader reader, KnownCaller *known,
                       Release fallback) {
    const ReleaseSet candidates = releases_with_token(request->form.dialect->token_words);
    ReleaseSet fits = 0;
    for (Release release = 0; release < RELEASE_COUNT; release++)
        if ((candidates & RELEASE_BIT(release)) &&
            read_arguments(request, dialect_of(release), code, reader) == 0)
            fits |= RELEASE_BIT(release);
    if (fits)
        known_caller_learn(known, fits);

    /* What fits none gets the error of the release that the caller most likely has. */
    const ReleaseSet hint = request->from_gbinder ? releases_with_bare_reply(code) : 0;
    const Release release = known_caller_choose(known, fits ?: candidates, hint, fallback);
    const int status = read_arguments(request, dialect_of(release), code, reader);
    return status == -E2BIG && release < RELEASE_13 ? 0 : status;
}

static const char *explain_arguments(int status) {
    switch (status) {
    case BM_UNKNOWN_TRANSACTION:
        return "that release has no such method; the client may be newer, or a vendor's own";
    case -E2BIG:
        return "bytes are left after the arguments; the client may be newer, or set to the wrong "
               "API level";
    case BM_BAD_TYPE:
        return "a binder or its stability word is missing or of another release; the client may "
               "be set to the wrong API level";
    case BM_UNEXPECTED_NULL:
        return "an argument is null";
    default:
        return "the arguments are cut short or damaged; the client may be set to the wrong API "
               "level";
    }
}

static const char *explain_token(FlatReader reader) {
    static const char hidl[] = "android.hidl.";
    if (reader.size >= strlen(hidl) && memcmp(reader.data, hidl, strlen(hidl)) == 0)
        return "it is a HIDL call, which belongs on /dev/hwbinder";
    return "it has no token for " MANAGER_DESCRIPTOR "; the client may have taken handle 0 for "
           "another service";
}

int request_decode(Request *request, uint32_t code, FlatReader reader, KnownCaller *known,
                   Release fallback) {
    const Dialect *likely = dialect_of(known_caller_choose(known, ALL_RELEASES, 0, fallback));
    *request = (Request){.form = {likely, MARKER_SYSTEM}, .method = METHOD_COUNT};
    FlatReader start = reader;
    if (!flat_read_token(&reader, MANAGER_DESCRIPTOR, &request->form)) {
        request->form.dialect = likely;
        request->failure = explain_token(start);
        return BM_BAD_TYPE;
    }

    const bool aidl = request->form.dialect->aidl;
    request->from_gbinder = aidl && (uint32_t)flat_read_i32(&start) == GBINDER_POLICY;
    const int status = (aidl ? decode_aidl : decode_legacy)(request, code, reader, known, fallback);
    if (status < 0)
        request->failure = explain_arguments(status);
    return status;
}
