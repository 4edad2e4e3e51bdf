#include "aidl/language/lexer.h"
#include "base/text.h"
#include <ctype.h>
#include <math.h>
#include <string.h>

static bool is_word_character(char character) {
    return isalnum((unsigned char)character) || character == '_';
}

/* Columns count characters, and a line may end in LF, CRLF or CR. */
static void skip(Lexer *lexer, size_t count) {
    for (; count > 0; count--, lexer->at++) {
        if (lexer->at[0] == '\n' || (lexer->at[0] == '\r' && lexer->at[1] != '\n')) {
            lexer->place.line++;
            lexer->place.column = 1;
        } else if ((lexer->at[0] & 0xc0) != 0x80) {
            lexer->place.column++;
        }
    }
}

static char *copy_text(Lexer *lexer, const char *text, size_t length) {
    return memcpy(schema_allocate(lexer->schema, length + 1), text, length);
}

static const char *skip_blanks(Lexer *lexer) {
    const char *comment = NULL;
    for (;;) {
        const char *at = lexer->at;
        if (isspace((unsigned char)at[0])) {
            skip(lexer, 1);
        } else if (at[0] == '/' && at[1] == '/') {
            skip(lexer, strcspn(at, "\r\n"));
        } else if (at[0] == '/' && at[1] == '*') {
            const char *end = memmem(at + 2, (size_t)(lexer->end - at - 2), "*/", 2);
            if (!end)
                schema_fail(lexer->schema, lexer->place, "this comment has no end");
            if (at[2] == '*' && end > at + 3)
                comment = copy_text(lexer, at + 3, (size_t)(end - at - 3));
            skip(lexer, (size_t)(end + 2 - at));
        } else {
            return comment;
        }
    }
}

static size_t number_length(const char *text) {
    const bool hexadecimal = strncasecmp(text, "0x", 2) == 0;
    size_t length = 1;
    while (is_word_character(text[length]) || text[length] == '.' ||
           (!hexadecimal && (text[length] == '-' || text[length] == '+') &&
            (text[length - 1] == 'e' || text[length - 1] == 'E')))
        length++;
    return length;
}

/* A suffix, or else the size, decides an integer's type. Hexadecimal may fill the sign bit. */
static bool type_integer(uint64_t number, bool hexadecimal, const char *suffix, AidlValue *value) {
    const bool plain = *suffix == '\0';
    if (strcmp(suffix, "u8") == 0) {
        *value = (AidlValue){BM_KIND_BYTE, .integer = (int8_t)number};
        return number <= UINT8_MAX;
    }
    if (strcmp(suffix, "u32") == 0 || (plain && number <= (hexadecimal ? UINT32_MAX : INT32_MAX))) {
        *value = (AidlValue){BM_KIND_INT, .integer = (int32_t)number};
        return number <= UINT32_MAX;
    }
    /* Android takes a hexadecimal u64 that fits 32 bits for an int. */
    const bool wide = strcmp(suffix, "u64") == 0;
    *value = wide && hexadecimal && number <= UINT32_MAX
                 ? (AidlValue){BM_KIND_INT, .integer = (int32_t)number}
                 : (AidlValue){BM_KIND_LONG, .integer = (int64_t)number};
    return wide ||
           ((plain || strcasecmp(suffix, "l") == 0) && (hexadecimal || number <= INT64_MAX));
}

static AidlValue read_number(Lexer *lexer, const char *text) {
    char *digits = copy_text(lexer, text, strlen(text));
    size_t length = 0;
    for (const char *at = text; *at; at++)
        if (*at != '_' || !isxdigit((unsigned char)at[-1]) || !isxdigit((unsigned char)at[1]))
            digits[length++] = *at;
    digits[length] = '\0';

    const bool hexadecimal = strncasecmp(digits, "0x", 2) == 0;
    AidlValue value = {.kind = BM_KIND_DOUBLE};
    char *suffix = NULL;
    bool valid = false;
    errno = 0;
    if (!hexadecimal && strpbrk(digits, ".eEf")) {
        value.real = strtod(digits, &suffix);
        valid = isfinite(value.real) && (*suffix == '\0' || strcmp(suffix, "f") == 0);
    } else {
        const uint64_t number = strtoull(digits, &suffix, hexadecimal ? 16 : 10);
        valid = errno == 0 && type_integer(number, hexadecimal, suffix, &value);
    }
    if (!valid)
        schema_fail(lexer->schema, lexer->place, "%s is not a number, or is too large", text);
    return value;
}

/* As in Android, the only escape is that of the character '\0'. */
static size_t read_quoted(Lexer *lexer, AidlValue *value) {
    const char *start = lexer->at;
    if (strncmp(start, "'\\0'", 4) == 0) {
        *value = (AidlValue){.kind = BM_KIND_CHAR};
        return 4;
    }
    const char *at = start + 1;
    uint32_t character = 0;
    size_t count = 0;
    for (; *at != *start || (count == 0 && strncmp(start, "'''", 3) == 0); count++) {
        if (*at == '\n' || *at == '\r' || at == lexer->end)
            schema_fail(lexer->schema, lexer->place, "the closing %c is missing", *start);
        const size_t length = text_decode_utf8(at, (size_t)(lexer->end - at), &character);
        if (length == 0 || character < ' ' || character == 0x7f || character == '\\')
            schema_fail(lexer->schema, lexer->place,
                        "a literal must be UTF-8, without backslashes or control characters");
        at += length;
    }
    if (*start == '"')
        *value = (AidlValue){BM_KIND_STRING,
                             .text = copy_text(lexer, start + 1, (size_t)(at - start - 1))};
    else if (count == 1 && character <= UINT16_MAX)
        *value = (AidlValue){BM_KIND_CHAR, .integer = character};
    else
        schema_fail(lexer->schema, lexer->place, "a char is one character, up to U+FFFF");
    return (size_t)(at + 1 - start);
}

static size_t symbol_length(const Lexer *lexer) {
    static const char *const pairs[] = {"<<", ">>", "<=", ">=", "==", "!=", "&&", "||"};
    const char *at = lexer->at;
    for (size_t i = 0; i < ARRAY_SIZE(pairs); i++)
        if (strncmp(at, pairs[i], 2) == 0)
            return 2;
    if (*at && strchr("(){}[]<>;,.=+-*/%&|^!~", *at))
        return 1;
    uint32_t character = 0;
    if (text_decode_utf8(at, (size_t)(lexer->end - at), &character) == 0)
        schema_fail(lexer->schema, lexer->place, "this is not UTF-8");
    if (character < 0x7f && isgraph((int)character))
        schema_fail(lexer->schema, lexer->place, "\"%c\" has no meaning here", *at);
    schema_fail(lexer->schema, lexer->place, "the character U+%04X has no meaning here", character);
}

static void advance(Lexer *lexer) {
    Token token = {.comment = skip_blanks(lexer)};
    token.place = lexer->place;
    const char *at = lexer->at;
    const bool is_number =
        isdigit((unsigned char)at[0]) || (at[0] == '.' && isdigit((unsigned char)at[1]));
    size_t length = 0;
    if (at == lexer->end) {
        token.kind = TOKEN_END;
    } else if (is_number || *at == '"' || *at == '\'') {
        token.kind = TOKEN_LITERAL;
        length = is_number ? number_length(at) : read_quoted(lexer, &token.literal);
    } else if (is_word_character(at[*at == '@'])) {
        token.kind = *at == '@' ? TOKEN_ANNOTATION : TOKEN_WORD;
        for (length = 1; is_word_character(at[length]);)
            length++;
    } else {
        token.kind = TOKEN_SYMBOL;
        length = symbol_length(lexer);
    }
    token.text = copy_text(lexer, at, length);
    if (is_number)
        token.literal = read_number(lexer, token.text);
    skip(lexer, length);
    lexer->token = token;
}

void lexer_init(Lexer *lexer, AidlSchema *schema, const char *path, const char *text, size_t size) {
    *lexer = (Lexer){.schema = schema, .at = text, .end = text + size, .place = {path, 1, 1}};
    if (strncmp(text, "\xef\xbb\xbf", 3) == 0)
        lexer->at += 3;
    advance(lexer);
}

Token lexer_take(Lexer *lexer) {
    const Token token = lexer->token;
    advance(lexer);
    return token;
}

bool lexer_sees(const Lexer *lexer, const char *text) {
    return strcmp(lexer->token.text, text) == 0;
}

bool lexer_accept(Lexer *lexer, const char *text) {
    const bool seen = lexer_sees(lexer, text);
    if (seen)
        advance(lexer);
    return seen;
}

void lexer_expect(Lexer *lexer, const char *text) {
    if (!lexer_accept(lexer, text))
        lexer_fail_expected(lexer, schema_format(lexer->schema, "\"%s\"", text));
}

void lexer_fail_expected(const Lexer *lexer, const char *what) {
    const Token *token = &lexer->token;
    if (token->kind == TOKEN_END)
        schema_fail(lexer->schema, token->place, "expected %s, but the file ends", what);
    const char *quote = token->kind == TOKEN_LITERAL ? "" : "\"";
    schema_fail(lexer->schema, token->place, "expected %s, not %s%s%s", what, quote, token->text,
                quote);
}
