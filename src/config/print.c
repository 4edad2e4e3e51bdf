/* From a Config back to text. This is also the form in which the daemons get it. */
#include "config/address.h"
#include "config/schema.h"
#include <errno.h>
#include <inttypes.h>

static int print_list(Buffer *text, const Strings *items) {
    int r = 0;
    for (size_t i = 0; r == 0 && i < items->count; i++)
        r = buffer_printf(text, "%s %s", i ? "," : "", items->items[i]);
    return r;
}

static int print_words(Buffer *text, const char *const *words, size_t count, bool is_command) {
    int r = 0;
    for (size_t i = 0; r == 0 && i < count; i++)
        r = buffer_printf(text, " ") ?: words_write(text, words[i], is_command && count == 1);
    return r;
}

static int print_address(Buffer *text, const Address *address) {
    char formatted[ADDRESS_TEXT_SIZE];
    return address->host ? buffer_printf(text, " %s", address_format(formatted, address)) : 0;
}

static int print_duration(Buffer *text, uint64_t ns) {
    return ns % NS_PER_SECOND ? buffer_printf(text, " %" PRIu64 "ms", ns / NS_PER_MS)
                              : buffer_printf(text, " %" PRIu64 "s", ns / NS_PER_SECOND);
}

static int print_uid_map(Buffer *text, const UidMap *map) {
    int r = 0;
    for (size_t i = 0; r == 0 && i < map->count; i++)
        r = buffer_printf(text, "%s %u:%u", i ? "," : "", map->items[i].theirs, map->items[i].ours);
    return r;
}

static int print_principal(Buffer *text, const Principal *principal) {
    switch (principal->kind) {
    case PRINCIPAL_USER:
        return buffer_printf(text, " %u", principal->id);
    case PRINCIPAL_GROUP:
        return buffer_printf(text, " @%u", principal->id);
    case PRINCIPAL_LABEL:
        return buffer_printf(text, " label:%s", principal->label);
    default:
        return buffer_printf(text, " *");
    }
}

static int print_principals(Buffer *text, const Principals *principals) {
    int r = 0;
    for (size_t i = 0; r == 0 && i < principals->count; i++)
        r = buffer_printf(text, "%s", i ? "," : "") ?: print_principal(text, &principals->items[i]);
    return r;
}

static int print_value(Buffer *text, ValueType type, const void *field) {
    const Strings *strings = field;
    const Account *account = field;
    switch (type) {
    case VALUE_NODE_NAME:
    case VALUE_PATH:
        return print_words(text, field, 1, false);
    case VALUE_ADDRESS:
    case VALUE_LISTEN:
        return print_address(text, field);
    case VALUE_DRIVER:
        return buffer_printf(text, " %s", driver_choice_name(*(const DriverChoice *)field));
    case VALUE_ATTACH:
        return buffer_printf(text, " %s", attach_mode_name(*(const AttachMode *)field));
    case VALUE_TRANSPORT:
        return buffer_printf(text, " %s", transport_choice_name(*(const TransportChoice *)field));
    case VALUE_RELEASE:
        return buffer_printf(text, " %s", release_name(*(const Release *)field));
    case VALUE_SWITCH:
        return buffer_printf(text, " %s", *(const bool *)field ? "yes" : "no");
    case VALUE_DURATION:
        return print_duration(text, *(const uint64_t *)field);
    case VALUE_USER:
        return buffer_printf(text, " %u", account->uid);
    case VALUE_GROUP:
        return buffer_printf(text, " %u", account->gid);
    case VALUE_PATTERNS:
    case VALUE_NAMES:
    case VALUE_ALIASES:
        return print_list(text, strings);
    case VALUE_COMMAND:
        return print_words(text, strings->items, strings->count, true);
    case VALUE_ENVIRONMENT:
        return print_words(text, strings->items, strings->count, false);
    case VALUE_UID_MAP:
        return print_uid_map(text, field);
    case VALUE_PRINCIPALS:
        return print_principals(text, field);
    }
    return -EINVAL;
}

/* For these, no key at all is the only way to say "unset". */
static bool is_unset(ValueType type, const void *field) {
    switch (type) {
    case VALUE_PATH:
        return !*(const char *const *)field;
    case VALUE_USER:
        return !((const Account *)field)->is_set || ((const Account *)field)->uid == UID_UNCHANGED;
    case VALUE_GROUP:
        return !((const Account *)field)->is_set;
    case VALUE_ENVIRONMENT:
    case VALUE_ALIASES:
        return ((const Strings *)field)->count == 0;
    case VALUE_PRINCIPALS:
        return !((const Principals *)field)->is_set;
    default:
        return false;
    }
}

static int print_section(Buffer *text, SectionKind kind, const char *title, const void *fields) {
    const Schema *schema = &schemas[kind];
    int r = buffer_printf(text, "%s[%s%s%s]\n", kind == SECTION_NODE ? "" : "\n", schema->word,
                          *title ? " " : "", title);
    for (const Key *key = schema->keys; r == 0 && key < schema->keys + schema->n_keys; key++) {
        const void *field = (const char *)fields + key->offset;
        if (is_unset(key->type, field))
            continue;
        r = buffer_printf(text, "%s =", key->name) ?: print_value(text, key->type, field);
        if (r == 0)
            r = buffer_printf(text, "\n");
    }
    return r;
}

int config_print(const Config *config, Buffer *text) {
    int r = print_section(text, SECTION_NODE, "", &config->node);
    if (r == 0 && config->tls.ca)
        r = print_section(text, SECTION_TLS, "", &config->tls);
    for (size_t i = 0; r == 0 && i < config->n_peers; i++)
        r = print_section(text, SECTION_PEER, config->peers[i].name, &config->peers[i]);
    for (size_t i = 0; r == 0 && i < config->n_rules; i++)
        r = print_section(text, SECTION_ACCESS, config->rules[i].title, &config->rules[i]);
    for (size_t i = 0; r == 0 && i < config->n_services; i++)
        r = print_section(text, SECTION_SERVICE, config->services[i].name, &config->services[i]);
    return r;
}
