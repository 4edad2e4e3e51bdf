#include "tls/pem.h"
#include <errno.h>
#include <openssl/asn1.h>
#include <stdio.h>
#include <string.h>

#define DASHES "-----"
#define BEGIN DASHES "BEGIN "
#define END DASHES "END "
#define BLANKS " \t\r\n\xc2\xa0" /* with the bytes of a no-break space */

enum {
    LINE_WIDTH = 64
};

static bool starts_with(const char *text, const char *start) {
    return strncmp(text, start, strlen(start)) == 0;
}

int pem_narrow(Buffer *text, const Buffer *file) {
    if (buffer_reserve(text, file->size + 1) < 0)
        return -ENOMEM;
    for (size_t i = 0; i < file->size; i++) {
        const uint8_t byte = file->data[i];
        if (file->size - i >= 3 && memcmp(file->data + i, "\xef\xbb\xbf", 3) == 0)
            i += 2;
        else if (byte != 0 && byte != 0xfe && byte != 0xff)
            text->data[text->size++] = byte;
    }
    text->data[text->size] = '\0';
    return 0;
}

/* Only a key in OpenSSL's old encryption has such lines. */
static int copy_headers(Buffer *text, const char **body) {
    for (int count = 0;; count++) {
        *body += strspn(*body, BLANKS);
        if (!starts_with(*body, "Proc-Type:") && !starts_with(*body, "DEK-Info:"))
            return count ? buffer_printf(text, "\n") : 0;
        const size_t length = strcspn(*body, "\r\n");
        if (buffer_printf(text, "%.*s\n", (int)length, *body) < 0)
            return -ENOMEM;
        *body += length;
    }
}

static int tidy(PemBlock *block, const char *body, const char *end) {
    Buffer *text = &block->text;
    /* Growing later would leave a copy of a key behind. */
    if (buffer_reserve(text, 2 * (size_t)(end - body) + 4 * sizeof block->label) < 0 ||
        buffer_printf(text, BEGIN "%s" DASHES "\n", block->label) < 0 ||
        copy_headers(text, &body) < 0)
        return -ENOMEM;
    size_t count = 0;
    for (; body < end; body++) {
        if (strchr(BLANKS, *body))
            continue;
        if (count > 0 && count % LINE_WIDTH == 0)
            text->data[text->size++] = '\n';
        text->data[text->size++] = (uint8_t)*body;
        count++;
    }
    return buffer_printf(text, "\n" END "%s" DASHES "\n", block->label);
}

/* Gives what follows the line's closing dashes. */
static const char *read_label(PemBlock *block, const char *label) {
    const size_t length = strcspn(label, "-\r\n");
    snprintf(block->label, sizeof block->label, "%.*s", (int)length, label);
    return label + length + MIN(strspn(label + length, "-"), strlen(DASHES));
}

int pem_next_block(const char **cursor, PemBlock *block) {
    pem_wipe(&block->text);
    /* A marker with other text before it on its line has been commented out. */
    const char *at = *cursor + strspn(*cursor, BLANKS);
    while (*at && !starts_with(at, BEGIN) && !starts_with(at, END)) {
        at += strcspn(at, "\r\n");
        at += strspn(at, BLANKS);
    }
    if (!*at)
        return 0;
    block->has_begin = starts_with(at, BEGIN);
    const char *body = read_label(block, strchr(at, ' ') + 1);
    const char *end = strstr(body, DASHES);
    *cursor = body;
    if (!block->has_begin || !end || !starts_with(end, END) ||
        !starts_with(end + strlen(END), block->label))
        return 1;
    *cursor = read_label(block, end + strlen(END));
    return tidy(block, body, end) < 0 ? -ENOMEM : 1;
}

bool pem_has_binary(const Buffer *file) {
    size_t size = file->size;
    while (size > 0 && file->data[size - 1] == '\0')
        size--;
    if (size == 0)
        return false;
    const uint8_t *bytes = file->data;
    /* Even UTF-32 has no run of six zeros, and all DER has these two tags. */
    const bool is_wide = memmem(bytes, size, "-\0-", 3) || memmem(bytes, size, "-\0\0\0-", 5);
    static const uint8_t zeros[6] = {0};
    return memmem(bytes, size, zeros, is_wide ? sizeof zeros : 1) ||
           (memchr(bytes, V_ASN1_OBJECT, size) && memchr(bytes, V_ASN1_INTEGER, size));
}

void pem_wipe(Buffer *text) {
    if (text->data)
        explicit_bzero(text->data, text->capacity);
    buffer_deinit(text);
    *text = (Buffer){0};
}
