/*
 * The back end: a header and a source in C for each AIDL file. The source holds no marshalling,
 * only tables for the library's codec, and functions that give those the right types.
 */
#pragma once

#include "aidl/language/schema.h"
#include "base/buffer.h"

typedef struct Generator {
    const AidlSchema *schema;
    int32_t version;  /* 0: none */
    const char *hash; /* or NULL */
    FILE *out;
    Buffer texts; /* of char *: all that c_text has made */
} Generator;

void generator_deinit(Generator *generator);

void generate_header(Generator *generator, const AidlFile *file);
void generate_source(Generator *generator, const AidlFile *file);

/* Why C cannot have this. Then the generator leaves it out. */
AidlObstacle c_method_obstacle(const AidlMember *method);
/* An error if two things that the file brings into a program would have one name in C, or NULL. */
const char *c_find_clash(Generator *generator, const AidlFile *file);

/* Texts last as long as the generator. Without memory, these end the program. */
const char *c_text(Generator *generator, const char *format, ...) PRINTF_LIKE(2, 3);
void *c_keep(Generator *generator, void *memory);
void c_print(Generator *generator, const char *format, ...) PRINTF_LIKE(2, 3);

/* The name of a file's outputs, without .h or .c. */
const char *c_file_name(Generator *generator, const AidlFile *file);
const char *c_type_name(Generator *generator, const AidlDeclaration *declaration);
/* Of a constant, an enumerator or a method's function. */
const char *c_global_name(Generator *generator, const AidlMember *member);
/* Of a field, a handler or a parameter. */
const char *c_local_name(Generator *generator, const AidlMember *member);

/* Declares `name`, which may be "" or a declarator such as "*p". */
const char *c_declare(Generator *generator, const AidlType *type, const char *name, bool constant);
/* Whether C passes the argument's address and not its value. */
bool c_is_by_address(const AidlType *type, bm_direction direction);
/* Prints `head`, a list in parentheses, and `tail`; it breaks lines that would be too long. */
void c_print_list(Generator *generator, const char *head, const char *const *items,
                  const char *tail);
/* A method's parameters, after `first` and before `last` if that is not NULL. Ends with NULL. */
const char **c_parameters(Generator *generator, const AidlMember *method, const char *first,
                          const char *last);
/* The heads of the functions that the header declares and the source defines. */
void c_print_method_head(Generator *generator, const AidlMember *method, const char *tail);
void c_print_new_head(Generator *generator, const AidlDeclaration *interface, const char *tail);

const char *c_string(Generator *generator, const char *text);
const char *c_integer(Generator *generator, bm_kind kind, int64_t number);
const char *c_initializer(Generator *generator, const AidlType *type, const AidlValue *value);

static inline bool c_is_record(const AidlDeclaration *declaration) {
    return (declaration->form == AIDL_PARCELABLE || declaration->form == AIDL_UNION) &&
           !declaration->obstacle.reason;
}
