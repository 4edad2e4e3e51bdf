/*
 * What the stages of the front end share. All their memory is the schema's, so the first error can
 * simply jump back to the function of schema.h that was called.
 */
#pragma once

#include "aidl/language/schema.h"
#include "base/buffer.h"
#include <setjmp.h>

typedef enum ExpressionForm {
    EXPRESSION_LITERAL,
    EXPRESSION_NAME,
    EXPRESSION_ARRAY,    /* `left` is the first item */
    EXPRESSION_OPERATOR, /* a unary one has no `right` */
} ExpressionForm;

struct AidlExpression {
    AidlExpression *next; /* among an array's items */
    AidlPlace place;
    ExpressionForm form;
    const char *text; /* the name or the operator */
    AidlValue literal;
    AidlExpression *left;
    AidlExpression *right;
};

struct AidlSchema {
    struct SchemaBlock *blocks;
    size_t used;
    void *symbols; /* a tree of tsearch */
    AidlMember *folders;
    AidlFile *files;
    AidlFile *last_file;
    Buffer content; /* of the file that is being parsed */
    unsigned depth;
    jmp_buf failure;
    char error[1024];
};

/* A place without a path gives a message without a prefix. */
__attribute__((noreturn)) void schema_fail(AidlSchema *schema, AidlPlace place, const char *format,
                                           ...) PRINTF_LIKE(3, 4);
/* Zeroed. */
void *schema_allocate(AidlSchema *schema, size_t size) __attribute__((returns_nonnull));
#define SCHEMA_NEW(schema, Type) ((Type *)schema_allocate(schema, sizeof(Type)))
char *schema_format(AidlSchema *schema, const char *format, ...) PRINTF_LIKE(2, 3)
    __attribute__((returns_nonnull));

/* Whatever recurses on its input does so between these, so that it cannot run out of stack. */
void schema_enter(AidlSchema *schema, AidlPlace place);
void schema_leave(AidlSchema *schema);

/* These fail if the name is taken. `sort` keeps a declaration's sorts of member apart. */
void schema_define_type(AidlSchema *schema, AidlDeclaration *declaration);
void schema_define_member(AidlSchema *schema, const char *sort, AidlMember *member);
AidlMember *schema_member(AidlSchema *schema, const char *sort, const AidlDeclaration *owner,
                          const char *name);
/* A type that is loaded already, and one that may have to be. NULL: there is none. */
AidlDeclaration *schema_type(AidlSchema *schema, const char *full_name);
AidlDeclaration *schema_load_type(AidlSchema *schema, const char *full_name);

/* The stages, in their order. */

/* Adds the files of the text to the schema, and returns the first. */
AidlFile *parse_text(AidlSchema *schema, const char *path, const char *text, size_t size,
                     bool several);

/* The type that a name means within `scope`, or NULL. */
AidlDeclaration *types_find(AidlSchema *schema, const AidlDeclaration *scope, const char *name);
void types_check_imports(AidlSchema *schema, const AidlFile *file);
/* Gives the resolved type, which is NULL for void. */
AidlType *types_resolve(AidlSchema *schema, AidlDeclaration *scope, AidlType *type);
/* Sets an enum's table. */
void types_resolve_backing(AidlSchema *schema, AidlDeclaration *enumeration);

AidlValue constant_evaluate(AidlSchema *schema, AidlDeclaration *scope,
                            const AidlExpression *expression);
/* Sets the member's value, and checks it against the member's type. */
void constant_resolve(AidlSchema *schema, AidlMember *member);
/* The text of an annotation's parameter. */
const char *constant_of_annotation(AidlSchema *schema, AidlDeclaration *scope,
                                   const AidlAnnotation *annotation);

void rules_check_annotations(AidlSchema *schema, const AidlAnnotation *annotations);
void rules_resolve(AidlSchema *schema, AidlDeclaration *declaration);

void layout_declaration(AidlSchema *schema, AidlDeclaration *declaration);
/* After every declaration's own layout: the types that they point to, defaults, and methods. */
void layout_members(AidlSchema *schema, AidlDeclaration *declaration);
/* Hands obstacles on from types to their users. Returns whether a declaration gained one. */
bool layout_spread_obstacles(AidlDeclaration *declaration);
