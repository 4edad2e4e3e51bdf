/* The sections and keys of the conf file, as tables that both parsing and printing follow. */
#pragma once

#include "base/clock.h"
#include "config/parser.h"

#define SHORTEST_DURATION (10 * NS_PER_MS)
#define LONGEST_DURATION (NS_PER_SECOND * 24 * 3600)

typedef enum ValueType {
    VALUE_NODE_NAME,   /* const char * */
    VALUE_PATH,        /* const char * */
    VALUE_ADDRESS,     /* Address */
    VALUE_LISTEN,      /* Address */
    VALUE_DRIVER,      /* DriverChoice */
    VALUE_ATTACH,      /* AttachMode */
    VALUE_TRANSPORT,   /* TransportChoice */
    VALUE_RELEASE,     /* Release */
    VALUE_SWITCH,      /* bool */
    VALUE_DURATION,    /* uint64_t */
    VALUE_USER,        /* Account */
    VALUE_GROUP,       /* Account */
    VALUE_PATTERNS,    /* Strings */
    VALUE_NAMES,       /* Strings */
    VALUE_COMMAND,     /* Strings */
    VALUE_ENVIRONMENT, /* Strings */
    VALUE_ALIASES,     /* Strings */
    VALUE_UID_MAP,     /* UidMap */
    VALUE_PRINCIPALS,  /* Principals */
} ValueType;

/* Keys are read in the table's order, so one may depend on those before it. */
typedef struct Key {
    const char *name;
    ValueType type;
    size_t offset;
} Key;

typedef enum SectionKind {
    SECTION_NODE,
    SECTION_TLS,
    SECTION_MESH,
    SECTION_PEER,
    SECTION_ACCESS,
    SECTION_SERVICE,
    SECTION_KIND_COUNT,
} SectionKind;

typedef struct Schema {
    SectionKind kind;
    const char *word;
    const char *argument; /* what follows the word, for messages; NULL if nothing may */
    const Key *keys;
    size_t n_keys;
} Schema;

extern const Schema schemas[SECTION_KIND_COUNT];

/* Sets section->schema, and refuses an unknown section and unknown or repeated keys. */
int schema_check(Parser *parser, Section *section);

/* Gives NULL if the section, which may be NULL itself, lacks that key. */
const Entry *section_find(const Section *section, const char *key);

/* A field's gid when only a user's number was given; the user database decides it later. */
#define GID_OF_USER ((gid_t)-1)

/* `field` has the C type that is noted beside `type` above. */
int value_parse(Parser *parser, const Entry *entry, ValueType type, void *field);
