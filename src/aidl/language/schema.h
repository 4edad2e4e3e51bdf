/*
 * The front end for AIDL, which the compiler and the commands share. A schema is a set of files
 * and all that they import. Resolving it binds their names, evaluates their constants, checks the
 * language's rules, and gives each type the table (bm_type) that generated code would have for it.
 */
#pragma once

#include "base/macros.h"
#include <bindermesh/aidl.h>
#include <stdio.h>

typedef struct AidlSchema AidlSchema;
typedef struct AidlFile AidlFile;
typedef struct AidlDeclaration AidlDeclaration;
typedef struct AidlMember AidlMember;
typedef struct AidlType AidlType;
typedef struct AidlExpression AidlExpression;

typedef struct AidlPlace {
    const char *path;
    unsigned line;
    unsigned column;
} AidlPlace;

/* Something that AIDL has and C cannot express. `reason` is NULL if there is nothing. */
typedef struct AidlObstacle {
    AidlPlace place;
    const char *reason;
} AidlObstacle;

/* The value of a constant expression. Its kind is one up to BM_KIND_STRING, or BM_KIND_ARRAY. */
typedef struct AidlValue {
    bm_kind kind;
    int64_t integer; /* also of a boolean or a char; the length of an array */
    double real;
    const char *text;
    struct AidlValue *items;
    const AidlMember *enumerator; /* if the expression is just its name */
} AidlValue;

typedef struct AidlAnnotation {
    struct AidlAnnotation *next;
    AidlPlace place;
    const char *name;
    AidlExpression *value; /* of its first parameter */
} AidlAnnotation;

struct AidlType {
    /* As written. An array has no name, but an element, and a length if it is fixed. */
    AidlPlace place;
    const char *name;
    AidlAnnotation *annotations;
    AidlType *arguments;
    AidlType *next; /* among type arguments */
    AidlExpression *length;

    /* Once resolved. A List has become an array, and what is boxed in C has become a pointer. */
    AidlType *element;
    AidlDeclaration *declaration; /* of an enum, interface, parcelable or union */
    const char *spelling;         /* as AIDL, with constants evaluated and no need of imports */
    AidlObstacle obstacle;
    bool is_list;
    size_t alignment;
    bm_type table;
};

/* A field, constant, enumerator, method or argument. */
struct AidlMember {
    AidlMember *next;
    AidlDeclaration *owner;
    AidlPlace place;
    const char *name;
    const char *comment;
    AidlType *type; /* NULL for an enumerator, and for a method that returns void */
    AidlExpression *expression;
    const AidlValue *value; /* of the expression; an enumerator always has one */
    bool evaluating;

    size_t offset;          /* of a field */
    bm_direction direction; /* of an argument */

    /* Of a method. */
    AidlMember *arguments;
    AidlAnnotation *annotations;
    AidlObstacle obstacle;
    bool oneway;
    bool implicit; /* getInterfaceVersion and getInterfaceHash */
    bm_method table;
};

typedef enum AidlForm {
    AIDL_INTERFACE,
    AIDL_PARCELABLE,
    AIDL_UNION,
    AIDL_ENUM,
    AIDL_UNSTRUCTURED, /* a parcelable whose code is written by hand in another language */
} AidlForm;

typedef enum AidlProgress {
    AIDL_NOT_BEGUN,
    AIDL_BEGUN,
    AIDL_DONE,
} AidlProgress;

struct AidlDeclaration {
    AidlDeclaration *next; /* in its file, where a nested one follows its parent */
    AidlFile *file;
    AidlDeclaration *parent;
    AidlPlace place;
    AidlForm form;
    const char *name;
    const char *full_name;
    const char *comment;
    AidlAnnotation *annotations;
    AidlMember *parameters; /* of a generic type */
    AidlMember *constants;  /* or enumerators */
    AidlMember *fields;
    AidlMember *methods;
    AidlDeclaration *tag; /* of a union: the enum Tag, which the language adds */
    bool oneway;

    const char *descriptor; /* of an interface */
    AidlObstacle obstacle;
    AidlProgress layout;
    size_t alignment;
    bm_type table; /* an enum's is that of its backing type */
};

typedef struct AidlUse {
    struct AidlUse *next;
    AidlFile *file;
} AidlUse;

struct AidlFile {
    AidlFile *next; /* in the schema */
    size_t index;
    const char *path;
    const char *package; /* "" if it has none */
    AidlMember *imports;
    AidlDeclaration *declarations; /* at least one */
    AidlUse *uses;                 /* the files of the types that it names */
    bool resolved;
};

/* NULL: no memory. Everything below lasts as long as the schema. */
AidlSchema *aidl_schema_new(void);
void aidl_schema_free(AidlSchema *schema);

static inline void aidl_schema_cleanup(AidlSchema **schema) {
    aidl_schema_free(*schema);
}

#define AUTO_SCHEMA CLEANUP(aidl_schema_cleanup)

/* A function that fails leaves its reason here, and the schema is of no more use. Not escaped. */
const char *aidl_error(const AidlSchema *schema);

/* Adds the root of a tree of packages, in which imports are looked for. */
bool aidl_add_folder(AidlSchema *schema, const char *folder);
/* Also adds the root of the tree that the file lies in. NULL: it failed. */
AidlFile *aidl_add_file(AidlSchema *schema, const char *path);
/* Text in which each `package` starts another file, as aidl_description writes it. */
bool aidl_add_text(AidlSchema *schema, const char *name, const char *text, size_t size);
/* Call it after adding, and before looking at what was added. */
bool aidl_resolve(AidlSchema *schema);

AidlFile *aidl_files(const AidlSchema *schema);
/* Finds a type by its full name, in the folders if need be. NULL: there is none, or it failed. */
AidlDeclaration *aidl_find(AidlSchema *schema, const char *full_name);
/* The same for the interface that has this descriptor. */
AidlDeclaration *aidl_find_interface(AidlSchema *schema, const char *descriptor);

const AidlMember *aidl_member(const AidlMember *members, const char *name);
const AidlAnnotation *aidl_annotation(const AidlAnnotation *annotations, const char *name);

/* The file, then all that it uses even indirectly, then NULL. Free the list. NULL: no memory. */
const AidlFile **aidl_needed_files(const AidlFile *file);
/* The same files as AIDL without imports or comments. Free the text. NULL: no memory. */
char *aidl_description(const AidlFile *file);
/* A method as AIDL, without the semicolon, likewise. */
char *aidl_signature(const AidlMember *method);
/* Closes a stream of open_memstream, and gives its text if all was written. */
char *aidl_close_text(FILE *out, char **text);
const char *aidl_direction_name(bm_direction direction);
const char *aidl_form_name(AidlForm form);

enum {
    AIDL_REAL_SIZE = 40
};

/* The shortest text that reads back as this finite number, with a point or an exponent in it. */
char *aidl_format_real(char out[AIDL_REAL_SIZE], double value, bool single);

// NOLINTBEGIN(bugprone-macro-parentheses)
#define AIDL_FOR_EACH(item, first) for (__auto_type item = (first); item; item = item->next)
// NOLINTEND(bugprone-macro-parentheses)
