#include "config/schema.h"
#include "base/text.h"
#include <stdio.h>
#include <string.h>

enum {
    HINT_SIZE = 256,
};

static const Key node_keys[] = {
    {"name", VALUE_NODE_NAME, offsetof(NodeConfig, name)},
    {"listen", VALUE_LISTEN, offsetof(NodeConfig, listen)},
    {"transport", VALUE_TRANSPORT, offsetof(NodeConfig, transport)},
    {"runtime_dir", VALUE_PATH, offsetof(NodeConfig, runtime_dir)},
    {"driver", VALUE_DRIVER, offsetof(NodeConfig, driver)},
    {"device", VALUE_PATH, offsetof(NodeConfig, device)},
    {"aliases", VALUE_ALIASES, offsetof(NodeConfig, aliases)},
    {"android", VALUE_RELEASE, offsetof(NodeConfig, android)},
    {"user", VALUE_USER, offsetof(NodeConfig, user)},
    {"group", VALUE_GROUP, offsetof(NodeConfig, user)},
    {"servicemanager", VALUE_SWITCH, offsetof(NodeConfig, servicemanager)},
    {"vndbinder", VALUE_SWITCH, offsetof(NodeConfig, vndbinder)},
    {"hwbinder", VALUE_SWITCH, offsetof(NodeConfig, hwbinder)},
    {"spin", VALUE_SWITCH, offsetof(NodeConfig, spin)},
};

static const Key tls_keys[] = {
    {"ca", VALUE_PATH, offsetof(TlsConfig, ca)},
    {"cert", VALUE_PATH, offsetof(TlsConfig, cert)},
    {"key", VALUE_PATH, offsetof(TlsConfig, key)},
    {"crl", VALUE_PATH, offsetof(TlsConfig, crl)},
    {"passphrase_file", VALUE_PATH, offsetof(TlsConfig, passphrase_file)},
};

/* [mesh] has all of these but the first. */
static const Key peer_keys[] = {
    {"address", VALUE_ADDRESS, offsetof(PeerConfig, address)},
    {"export", VALUE_PATTERNS, offsetof(PeerConfig, exports)},
    {"import", VALUE_PATTERNS, offsetof(PeerConfig, imports)},
    {"uid_map", VALUE_UID_MAP, offsetof(PeerConfig, uid_map)},
    {"heartbeat", VALUE_DURATION, offsetof(PeerConfig, heartbeat_ns)},
    {"timeout", VALUE_DURATION, offsetof(PeerConfig, timeout_ns)},
};

static const Key access_keys[] = {
    {"add", VALUE_PRINCIPALS, offsetof(AccessConfig, add)},
    {"find", VALUE_PRINCIPALS, offsetof(AccessConfig, find)},
    {"list", VALUE_PRINCIPALS, offsetof(AccessConfig, list)},
};

static const Key service_keys[] = {
    {"nodes", VALUE_PATTERNS, offsetof(ServiceConfig, nodes)},
    {"exec", VALUE_COMMAND, offsetof(ServiceConfig, exec)},
    {"attach", VALUE_ATTACH, offsetof(ServiceConfig, attach)},
    {"environment", VALUE_ENVIRONMENT, offsetof(ServiceConfig, environment)},
    {"directory", VALUE_PATH, offsetof(ServiceConfig, directory)},
    {"user", VALUE_USER, offsetof(ServiceConfig, user)},
    {"group", VALUE_GROUP, offsetof(ServiceConfig, user)},
    {"critical", VALUE_SWITCH, offsetof(ServiceConfig, critical)},
    {"onrestart", VALUE_NAMES, offsetof(ServiceConfig, onrestart)},
    {"provides", VALUE_NAMES, offsetof(ServiceConfig, provides)},
};

const Schema schemas[SECTION_KIND_COUNT] = {
    {SECTION_NODE, "node", NULL, node_keys, ARRAY_SIZE(node_keys)},
    {SECTION_TLS, "tls", NULL, tls_keys, ARRAY_SIZE(tls_keys)},
    {SECTION_MESH, "mesh", NULL, peer_keys + 1, ARRAY_SIZE(peer_keys) - 1},
    {SECTION_PEER, "peer", "NODE", peer_keys, ARRAY_SIZE(peer_keys)},
    {SECTION_ACCESS, "access", "PATTERNS", access_keys, ARRAY_SIZE(access_keys)},
    {SECTION_SERVICE, "service", "NAME", service_keys, ARRAY_SIZE(service_keys)},
};

const char *driver_choice_name(DriverChoice driver) {
    static const char *const names[] = {"auto", "userspace", "kernel"};
    return names[driver];
}

const char *transport_choice_name(TransportChoice transport) {
    static const char *const names[] = {"zeromq", "direct"};
    return names[transport];
}

/* Writes `did you mean "x"? ` if one is near, and then lists them all. */
static void write_hint(char hint[HINT_SIZE], const char *typed, const char *const *known,
                       size_t count) {
    const char *nearest = text_find_nearest(typed, known, count);
    int used = nearest ? snprintf(hint, HINT_SIZE, "did you mean \"%s\"? Expected", nearest)
                       : snprintf(hint, HINT_SIZE, "expected");
    for (size_t i = 0; i < count; i++) {
        const char *joint = i == 0 ? "" : i + 1 < count ? "," : " or";
        used += snprintf(hint + used, (size_t)(HINT_SIZE - used), "%s %s", joint, known[i]);
    }
}

static bool schema_has_key(const Schema *schema, const char *key) {
    for (size_t i = 0; i < schema->n_keys; i++)
        if (strcasecmp(schema->keys[i].name, key) == 0)
            return true;
    return false;
}

static int reject_key(Parser *parser, const Schema *schema, const Entry *entry) {
    const char *known[ARRAY_SIZE(node_keys)];
    for (size_t i = 0; i < schema->n_keys; i++)
        known[i] = schema->keys[i].name;
    char hint[HINT_SIZE];
    write_hint(hint, entry->key, known, schema->n_keys);
    for (const Schema *other = schemas; other < schemas + SECTION_KIND_COUNT; other++)
        if (schema_has_key(other, entry->key))
            return parser_fail(parser, entry->line, "\"%s\" belongs in [%s], not in [%s]; %s",
                               entry->key, other->word, schema->word, hint);
    return parser_fail(parser, entry->line, "unknown key \"%.100s\" in [%s]; %s", entry->key,
                       schema->word, hint);
}

static int check_header(Parser *parser, Section *section) {
    const char *known[SECTION_KIND_COUNT];
    for (size_t i = 0; i < SECTION_KIND_COUNT; i++) {
        known[i] = schemas[i].word;
        if (strcasecmp(section->word, schemas[i].word) == 0)
            section->schema = &schemas[i];
    }
    const Schema *schema = section->schema;
    if (!schema) {
        char hint[HINT_SIZE];
        write_hint(hint, section->word, known, SECTION_KIND_COUNT);
        return parser_fail(parser, section->line, "unknown section [%.100s]; %s", section->word,
                           hint);
    }
    if (schema->argument && !*section->argument)
        return parser_fail(parser, section->line, "[%s] is incomplete: expected [%s %s]",
                           section->word, schema->word, schema->argument);
    if (!schema->argument && *section->argument)
        return parser_fail(parser, section->line, "[%s %.100s] takes no name: expected [%s]",
                           section->word, section->argument, schema->word);
    return 0;
}

int schema_check(Parser *parser, Section *section) {
    const int r = check_header(parser, section);
    if (r < 0)
        return r;
    LIST_FOR_EACH (entry, &section->entries, Entry, link) {
        if (!schema_has_key(section->schema, entry->key))
            return reject_key(parser, section->schema, entry);
        const Entry *first = section_find(section, entry->key);
        if (first != entry)
            return parser_fail(parser, entry->line,
                               "\"%s\" is set twice, here and on %s; expected it once", entry->key,
                               parser_cite(parser, first->line, entry->line).text);
    }
    return 0;
}

const Entry *section_find(const Section *section, const char *key) {
    if (!section)
        return NULL;
    LIST_FOR_EACH (entry, &section->entries, Entry, link) {
        if (strcasecmp(entry->key, key) == 0)
            return entry;
    }
    return NULL;
}
