#include "cli/commands/services/value.h"
#include "base/file.h"
#include "base/json.h"
#include "base/text.h"
#include <ctype.h>
#include <fcntl.h>
#include <math.h>
#include <string.h>
#include <sys/mman.h>

enum {
    LINE_BYTES = 16,
    COPY_LIMIT = 1024 * 1024 * 1024,
};

bool value_parse_integer(const char *text, unsigned bits, int64_t *value) {
    const bool negative = *text == '-';
    const char *digits = text + (negative || *text == '+');
    const uint64_t most = UINT64_MAX >> (64 - bits);
    char *end = NULL;
    errno = 0;
    const uint64_t size = strtoull(digits, &end, strncasecmp(digits, "0x", 2) == 0 ? 16 : 10);
    const bool fits = errno == 0 && size <= (negative ? most / 2 + 1 : most);
    errno = 0;
    *value = (int64_t)(negative ? -size : size);
    return fits && isdigit((unsigned char)*digits) && *end == '\0';
}

static bool write_bool(bm_parcel *parcel, const char *text) {
    const bool value = strcmp(text, "true") == 0 || strcmp(text, "1") == 0;
    bm_parcel_write_bool(parcel, value);
    return value || strcmp(text, "false") == 0 || strcmp(text, "0") == 0;
}

static bool write_bytes(bm_parcel *parcel, const char *text) {
    text += strncasecmp(text, "0x", 2) == 0 ? 2 : 0;
    const size_t size = strlen(text) / 2;
    if (text[2 * size] != '\0' || strspn(text, "0123456789abcdefABCDEF") != 2 * size)
        return false;
    uint8_t *bytes = malloc(size + 1);
    if (!bytes)
        return false;
    for (size_t i = 0; i < size; i++)
        bytes[i] = text_hex_byte(text + 2 * i);
    bm_parcel_write_bytes(parcel, bytes, size);
    free(bytes);
    return true;
}

static bool write_i32(bm_parcel *parcel, const char *text) {
    int64_t value = 0;
    const bool valid = value_parse_integer(text, 32, &value);
    bm_parcel_write_i32(parcel, (int32_t)value);
    return valid;
}

static bool write_i64(bm_parcel *parcel, const char *text) {
    int64_t value = 0;
    const bool valid = value_parse_integer(text, 64, &value);
    bm_parcel_write_i64(parcel, value);
    return valid;
}

static bool write_float(bm_parcel *parcel, const char *text) {
    char *end = NULL;
    bm_parcel_write_float(parcel, strtof(text, &end));
    return errno == 0 && end != text && *end == '\0';
}

static bool write_double(bm_parcel *parcel, const char *text) {
    char *end = NULL;
    bm_parcel_write_double(parcel, strtod(text, &end));
    return errno == 0 && end != text && *end == '\0';
}

static bool write_string16(bm_parcel *parcel, const char *text) {
    bm_parcel_write_string(parcel, text);
    return bm_parcel_error(parcel) == 0;
}

static bool write_string8(bm_parcel *parcel, const char *text) {
    bm_parcel_write_string8(parcel, text);
    return true;
}

static bool write_null(bm_parcel *parcel, UNUSED const char *text) {
    bm_parcel_write_object(parcel, NULL);
    return true;
}

static bool write_fd(bm_parcel *parcel, int fd) {
    if (fd >= 0)
        bm_parcel_write_fd(parcel, fd);
    return fd >= 0 && bm_parcel_error(parcel) == 0;
}

static bool write_file(bm_parcel *parcel, const char *path) {
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    return write_fd(parcel, fd);
}

static bool write_numbered_fd(bm_parcel *parcel, const char *text) {
    int64_t fd = -1;
    return value_parse_integer(text, 31, &fd) && write_fd(parcel, (int)fd);
}

static bool write_copy(bm_parcel *parcel, const char *path) {
    CLEANUP(buffer_deinit) Buffer content = {0};
    AUTO_CLOSE int fd = memfd_create("bindermesh-call", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    int r = fd < 0 ? -errno : file_read(path, COPY_LIMIT, &content);
    if (r == 0)
        r = file_write_all(fd, content.data, content.size);
    errno = -r;
    return r == 0 && lseek(fd, 0, SEEK_SET) == 0 &&
           fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_SEAL) == 0 &&
           write_fd(parcel, fd);
}

json_t *value_hex(const uint8_t *bytes, size_t size) {
    CLEANUP(buffer_deinit) Buffer hex = {0};
    for (size_t i = 0; i < size; i++)
        if (buffer_printf(&hex, "%02x", bytes[i]) < 0)
            return NULL;
    return json_string(size ? (const char *)hex.data : "");
}

static json_t *read_bytes(bm_parcel *parcel) {
    size_t size = 0;
    const uint8_t *bytes = bm_parcel_read_bytes(parcel, &size);
    return bytes ? value_hex(bytes, size) : json_null();
}

static json_t *read_bool(bm_parcel *parcel) {
    return json_boolean(bm_parcel_read_bool(parcel));
}

static json_t *read_i32(bm_parcel *parcel) {
    return json_integer(bm_parcel_read_i32(parcel));
}

static json_t *read_i64(bm_parcel *parcel) {
    return json_integer(bm_parcel_read_i64(parcel));
}

static json_t *json_of_real(double value) {
    if (isfinite(value))
        return json_real(value);
    return json_string(isnan(value) ? "nan" : value < 0 ? "-inf" : "inf");
}

static json_t *read_float(bm_parcel *parcel) {
    return json_of_real(bm_parcel_read_float(parcel));
}

static json_t *read_double(bm_parcel *parcel) {
    return json_of_real(bm_parcel_read_double(parcel));
}

static json_t *read_string16(bm_parcel *parcel) {
    return json_of_text(bm_parcel_read_string(parcel));
}

static json_t *read_string8(bm_parcel *parcel) {
    return json_of_text(bm_parcel_read_string8(parcel));
}

const ValueType *value_type_find(const char *name) {
    static const ValueType types[] = {
        {"bool", "true or false", write_bool, read_bool, false},
        {"bytes", "two hexadecimal digits for each byte", write_bytes, read_bytes, false},
        {"i32", "a whole number of 32 bits", write_i32, read_i32, false},
        {"i64", "a whole number of 64 bits", write_i64, read_i64, false},
        {"f", "a number that fits a float", write_float, read_float, false},
        {"d", "a number that fits a double", write_double, read_double, false},
        {"s16", "text in UTF-8", write_string16, read_string16, false},
        {"s8", "text", write_string8, read_string8, false},
        {"null", NULL, write_null, NULL, false},
        {"fd", "a readable file", write_file, NULL, true},
        {"nfd", "the number of an open descriptor", write_numbered_fd, NULL, false},
        {"afd", "a readable file", write_copy, NULL, true},
    };
    for (size_t i = 0; i < ARRAY_SIZE(types); i++)
        if (strcmp(types[i].name, name) == 0)
            return &types[i];
    return NULL;
}

/* Shows `width` bytes, of which `size` exist. Words are little-endian, so their bytes run back. */
static void print_line(const uint8_t *bytes, size_t size, size_t width) {
    for (size_t word = 0; word < width; word += 4) {
        for (size_t i = word + 4; i-- > word;)
            i < size ? printf("%02x", bytes[i]) : printf("  ");
        putchar(' ');
    }
    printf("%*s'", (int)(LINE_BYTES - width) / 4, "");
    for (size_t i = 0; i < width; i++)
        putchar(i >= size ? ' ' : bytes[i] >= ' ' && bytes[i] < 0x7f ? bytes[i] : '.');
    putchar('\'');
}

static void print_objects(const FlatReader *content) {
    for (size_t i = 0; i < content->n_offsets; i++) {
        struct flat_binder_object object;
        memcpy(&object, content->data + content->offsets[i], sizeof object);
        const uint32_t type = object.hdr.type;
        printf("Object #%zu @ %#llx: '%c%c%c' = %u", i, (unsigned long long)content->offsets[i],
               (char)(type >> 24), (char)(type >> 16), (char)(type >> 8), object.handle);
    }
}

void value_print_parcel(bm_parcel *parcel) {
    const FlatReader *content = parcel_reader(parcel);
    fputs("Parcel(", stdout);
    if (content->size == 0) {
        fputs("NULL", stdout);
    } else if (content->size <= LINE_BYTES) {
        putchar('\t');
        print_line(content->data, content->size, content->size);
    } else {
        putchar('\t');
        for (size_t at = 0; at < content->size; at += LINE_BYTES) {
            printf("\n0x%08zx: ", at);
            print_line(content->data + at, content->size - at, LINE_BYTES);
        }
    }
    print_objects(content);
    putchar(')');
}
