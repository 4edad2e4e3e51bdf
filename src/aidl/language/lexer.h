/* Cuts AIDL into tokens, one ahead of the parser. */
#pragma once

#include "aidl/language/internal.h"

typedef enum TokenKind {
    TOKEN_END,
    TOKEN_WORD,
    TOKEN_SYMBOL,
    TOKEN_ANNOTATION,
    TOKEN_LITERAL,
} TokenKind;

typedef struct Token {
    TokenKind kind;
    AidlPlace place;
    const char *text;
    const char *comment; /* the documentation comment before it, without its marks */
    AidlValue literal;
} Token;

typedef struct Lexer {
    AidlSchema *schema;
    const char *at;
    const char *end; /* where a NUL lies */
    AidlPlace place;
    Token token;
} Lexer;

void lexer_init(Lexer *lexer, AidlSchema *schema, const char *path, const char *text, size_t size);
/* Gives the current token, and moves on. */
Token lexer_take(Lexer *lexer);

/* For words and symbols. */
bool lexer_sees(const Lexer *lexer, const char *text);
bool lexer_accept(Lexer *lexer, const char *text);
void lexer_expect(Lexer *lexer, const char *text);
__attribute__((noreturn)) void lexer_fail_expected(const Lexer *lexer, const char *what);
