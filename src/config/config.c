/* Finding the conf file, and looking things up in a Config. */
#include "base/file.h"
#include "config/parser.h"
#include <ctype.h>
#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <string.h>

#define INSTALLED_FILE SYSCONFDIR "/bindermesh/bindermesh.conf"

const char *config_choose_path(const char *path) {
    const char *variable = secure_getenv(CONFIG_VARIABLE);
    return path ?: variable && *variable ? variable : INSTALLED_FILE;
}

static int load(Config **config, const char *path, ParseScope scope, const char *name,
                ConfigError *error) {
    const char *variable = secure_getenv(CONFIG_VARIABLE);
    const bool is_named = path || (variable && *variable);
    path = config_choose_path(path);

    CLEANUP(buffer_deinit) Buffer bytes = {0};
    const int r = file_read(path, CONFIG_MAX_SIZE, &bytes);
    if (r == -ENOENT && !is_named && !config_has_drop_ins(path))
        return config_parse(config, "", 0, NULL, name, error);
    if (r < 0) {
        snprintf(error->text, sizeof error->text, "%.1000s: cannot read the conf file: %s", path,
                 strerror(-r));
        return r;
    }
    return parse_conf(config, (WireBytes){bytes.data, bytes.size}, path, scope, name, error);
}

int config_load(Config **config, const char *path, const char *name, ConfigError *error) {
    return load(config, path, PARSE_NODE, name, error);
}

int config_load_cluster(Config **config, const char *path, const char *name, ConfigError *error) {
    return load(config, path, PARSE_CLUSTER, name, error);
}

/* No other section has the two keys, so not even the headers need be right. */
static const char *find_key(const char *text, const char *key) {
    for (const char *line = text; *line; line += strcspn(line, "\n")) {
        line += strspn(line, " \t\n");
        if (strncasecmp(line, key, strlen(key)) == 0 && strspn(line + strlen(key), " \t=:") > 0)
            return line;
    }
    return "";
}

int config_load_partial(Config **config, const char *path, const char *name) {
    ConfigError error;
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    CLEANUP(buffer_deinit) Buffer text = {0};
    CLEANUP(buffer_deinit) Buffer kept = {0};
    Parser parser = {.error = &error, .file.shown_path = path};
    const int r = file_read(path, CONFIG_MAX_SIZE, &bytes)
                      ?: decode_text(&parser, bytes.data, bytes.size, &text)
                      ?: buffer_append(&text, "", 1);
    if (r != 0)
        return r;
    const char *name_line = name ? "" : find_key((const char *)text.data, "name");
    const char *folder_line = find_key((const char *)text.data, "runtime_dir");
    return buffer_printf(&kept, "[node]\n%.*s\n%.*s\n", (int)strcspn(name_line, "\n"), name_line,
                         (int)strcspn(folder_line, "\n"), folder_line)
               ?: config_parse(config, kept.data, kept.size, path, name, &error);
}

const PeerConfig *config_find_peer(const Config *config, const char *name) {
    for (size_t i = 0; i < config->n_peers; i++)
        if (strcasecmp(config->peers[i].name, name) == 0)
            return &config->peers[i];
    return NULL;
}

const ServiceConfig *config_find_service(const Config *config, const char *name) {
    for (size_t i = 0; i < config->n_services; i++)
        if (strcmp(config->services[i].name, name) == 0)
            return &config->services[i];
    return NULL;
}

const char *config_prefix(Domain domain) {
    return domain == DOMAIN_HWBINDER ? "hwbinder:" : domain == DOMAIN_VNDBINDER ? "vndbinder:" : "";
}

const char *config_skip_prefix(const char *text, Domain *domain) {
    for (Domain each = 0; each < DOMAIN_COUNT; each++) {
        const size_t length = strlen(domain_name(each));
        if (strncmp(text, domain_name(each), length) == 0 && text[length] == ':') {
            *domain = each;
            return text + length + 1;
        }
    }
    return text;
}

/* `unprefixed` is the context of a pattern that names none. */
static bool matches(const Strings *patterns, Domain unprefixed, Domain domain, const char *name) {
    for (size_t i = 0; i < patterns->count; i++) {
        Domain own = unprefixed;
        const char *glob = config_skip_prefix(patterns->items[i], &own);
        if (own == domain && fnmatch(glob, name, 0) == 0)
            return true;
    }
    return false;
}

bool config_matches(const Strings *patterns, Domain domain, const char *binder_name) {
    return matches(patterns, DOMAIN_BINDER, domain, binder_name);
}

const AccessConfig *config_find_rule(const Config *config, Domain domain, const char *binder_name) {
    for (size_t i = 0; i < config->n_rules; i++)
        if (matches(&config->rules[i].patterns, domain, domain, binder_name))
            return &config->rules[i];
    return NULL;
}

const char *config_declared_name(const char *entry, Domain domain) {
    /* The two contexts of AIDL share the names that have no prefix. */
    Domain own = domain == DOMAIN_HWBINDER ? DOMAIN_BINDER : domain;
    const char *name = config_skip_prefix(entry, &own);
    return own == domain ? name : NULL;
}

const ServiceConfig *config_find_provider(const Config *config, Domain domain,
                                          const char *binder_name) {
    for (size_t i = 0; i < config->n_services; i++) {
        const Strings *provides = &config->services[i].provides;
        for (size_t j = 0; j < provides->count; j++) {
            const char *name = config_declared_name(provides->items[j], domain);
            if (name && strcmp(name, binder_name) == 0)
                return &config->services[i];
        }
    }
    return NULL;
}

uid_t config_map_uid(const PeerConfig *peer, uid_t theirs) {
    for (size_t i = 0; i < peer->uid_map.count; i++)
        if (peer->uid_map.items[i].theirs == theirs)
            return peer->uid_map.items[i].ours;
    return CONFIG_NOBODY;
}

bool config_is_node_name(const char *name) {
    const size_t length =
        strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_");
    return isalnum((uint8_t)name[0]) && name[length] == '\0' && length <= CONFIG_NAME_MAX;
}
