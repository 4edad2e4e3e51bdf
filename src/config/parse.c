/* Builds a Config from the sections, with its defaults, and checks what concerns several lines. */
#include "base/clock.h"
#include "config/address.h"
#include "config/arena.h"
#include "config/schema.h"
#include <errno.h>
#include <fnmatch.h>
#include <limits.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>

#define DEFAULT_HEARTBEAT NS_PER_SECOND
#define DEFAULT_TIMEOUT (10 * NS_PER_SECOND)

static const char *everything[] = {"*", NULL};

static Section *find_section(const Parser *parser, SectionKind kind, const char *title) {
    LIST_FOR_EACH (section, &parser->sections, Section, link) {
        if (!section->title)
            break; /* not checked yet */
        if (section->schema->kind != kind)
            continue;
        if (!title || (kind == SECTION_PEER ? strcasecmp : strcmp)(section->title, title) == 0)
            return section;
    }
    return NULL;
}

static void *allocate_for(Parser *parser, SectionKind kind, size_t item_size) {
    size_t count = 0;
    LIST_FOR_EACH (section, &parser->sections, Section, link) {
        count += section->schema->kind == kind;
    }
    return parser_allocate(parser, count, item_size);
}

static int read_patterns(Parser *parser, const Section *section, Strings *patterns) {
    const Entry header = {.key = "[access]", .value = section->argument, .line = section->line};
    const int r = value_parse(parser, &header, VALUE_PATTERNS, patterns);
    if (r == 0 && patterns->count == 0)
        return parser_reject(parser, &header, section->argument, "names or globs");
    return r;
}

static int read_title(Parser *parser, const Section *section, const char **title) {
    if (!section->schema->argument)
        return 0;
    if (section->schema->kind != SECTION_ACCESS) {
        const char *key = section->schema->kind == SECTION_PEER ? "[peer]" : "[service]";
        const Entry header = {.key = key, .value = section->argument, .line = section->line};
        return value_parse(parser, &header, VALUE_NODE_NAME, title);
    }
    Strings patterns;
    const int r = read_patterns(parser, section, &patterns);
    if (r < 0)
        return r;
    char *out = parser_allocate(parser, strlen(section->argument) + patterns.count + 1, 1);
    if (!out)
        return -ENOMEM;
    *title = out;
    for (size_t i = 0; i < patterns.count; i++)
        out = stpcpy(stpcpy(out, i ? ", " : ""), patterns.items[i]);
    return 0;
}

static int check_sections(Parser *parser) {
    LIST_FOR_EACH (section, &parser->sections, Section, link) {
        const char *title = "";
        int r = schema_check(parser, section);
        if (r == 0)
            r = read_title(parser, section, &title);
        if (r < 0)
            return r;
        Section *first = find_section(parser, section->schema->kind, title);
        if (first && parser_file_of(parser, first->line) == parser_file_of(parser, section->line))
            return parser_fail(parser, section->line,
                               "[%s%s%.300s] appears twice, here and on %s; expected it once",
                               section->schema->word, *title ? " " : "", title,
                               parser_cite(parser, first->line, section->line).text);
        section->title = title;
        if (first && drop_ins_merge(parser, first, section) < 0)
            return -ENOMEM;
    }
    return 0;
}

/* Fills `fields`, the struct of the section's kind, from key number `first` on. */
static int read_keys(Parser *parser, const Section *section, size_t first, void *fields) {
    for (size_t i = first; section && i < section->schema->n_keys; i++) {
        const Key *key = &section->schema->keys[i];
        const Entry *entry = section_find(section, key->name);
        const int r =
            entry ? value_parse(parser, entry, key->type, (char *)fields + key->offset) : 0;
        if (r < 0)
            return r;
    }
    return 0;
}

static void settle_group(Account *account) {
    if (account->is_set && account->gid == GID_OF_USER) {
        const struct passwd *user = getpwuid(account->uid);
        account->gid = user ? user->pw_gid : account->uid;
    }
}

static int read_node_name(Parser *parser, const Section *section, const char *chosen) {
    const char **name = &parser->config->node.name;
    const Entry *entry = section_find(section, "name");
    const int r = entry ? value_parse(parser, entry, VALUE_NODE_NAME, name) : 0;
    if (r < 0 || (entry && !chosen))
        return r;
    if (chosen && !config_is_node_name(chosen)) {
        snprintf(parser->error->text, sizeof parser->error->text,
                 "--name: bad value \"%.300s\": expected %s", chosen, CONFIG_NAME_CHOICES);
        return -EINVAL;
    }
    char host[HOST_NAME_MAX + 1] = "";
    if (!chosen) {
        gethostname(host, sizeof host - 1);
        *strchrnul(host, '.') = '\0';
        chosen = config_is_node_name(host) ? host : "localhost";
    }
    *name = parser_copy(parser, chosen, strlen(chosen));
    return *name ? 0 : -ENOMEM;
}

static int read_node(Parser *parser, const char *name) {
    NodeConfig *node = &parser->config->node;
    *node = (NodeConfig){
        .device = "/dev/binder",
        .android = RELEASE_DEFAULT,
        .servicemanager = true,
        .spin = true,
    };
    const Section *section = find_section(parser, SECTION_NODE, NULL);
    int r = read_node_name(parser, section, name);
    if (r == 0)
        r = read_keys(parser, section, 1, node);
    settle_group(&node->user);
    return r;
}

static int read_tls(Parser *parser) {
    TlsConfig *tls = &parser->config->tls;
    const Section *section = find_section(parser, SECTION_TLS, NULL);
    const int r = read_keys(parser, section, 0, tls);
    if (r < 0 || !section || list_is_empty(&section->entries))
        return r;
    const char *missing = !tls->ca ? "ca" : !tls->cert ? "cert" : !tls->key ? "key" : NULL;
    if (missing)
        return parser_fail(parser, section->line, "[tls] lacks \"%s\": expected ca, cert and key",
                           missing);
    return 0;
}

/* A time that was left out makes room for the one that was given. */
static int settle_times(Parser *parser, const Section *section, const Section *mesh,
                        PeerConfig *peer) {
    const Entry *heartbeat = section_find(section, "heartbeat") ?: section_find(mesh, "heartbeat");
    const Entry *timeout = section_find(section, "timeout") ?: section_find(mesh, "timeout");
    if (!timeout)
        peer->timeout_ns = MAX(DEFAULT_TIMEOUT, MIN(3 * peer->heartbeat_ns, LONGEST_DURATION));
    if (!heartbeat) {
        const uint64_t third = peer->timeout_ns / 3 / NS_PER_MS * NS_PER_MS;
        peer->heartbeat_ns = MIN(DEFAULT_HEARTBEAT, MAX(third, SHORTEST_DURATION));
    }
    if (peer->timeout_ns >= 2 * peer->heartbeat_ns)
        return 0;
    if (timeout && heartbeat)
        return parser_fail(
            parser, timeout->line,
            "timeout: bad value \"%.*s\": expected at least twice the heartbeat of %s",
            (int)strcspn(timeout->value, " \t"), timeout->value,
            parser_cite(parser, heartbeat->line, timeout->line).text);
    const Entry *given = timeout ?: heartbeat;
    return given
               ? parser_reject(parser, given, given->value, "room for two heartbeats in a timeout")
               : 0;
}

static int check_address(Parser *parser, const Section *section, const PeerConfig *peer) {
    const Config *config = parser->config;
    for (const PeerConfig *other = config->peers; peer->address.host && other < peer; other++) {
        if (!address_equal(&other->address, &peer->address))
            continue;
        char text[ADDRESS_TEXT_SIZE];
        const Entry *first =
            section_find(find_section(parser, SECTION_PEER, other->name), "address");
        const unsigned line = section_find(section, "address")->line;
        return parser_fail(parser, line,
                           "address: %s is also that of %s, on %s; expected one for each peer",
                           address_format(text, &peer->address), other->name,
                           parser_cite(parser, first->line, line).text);
    }
    return 0;
}

static int read_peers(Parser *parser) {
    static const char *every_name[] = {"*", "hwbinder:*", "vndbinder:*", NULL};
    Config *config = parser->config;
    PeerConfig defaults = {.imports = {every_name, ARRAY_SIZE(every_name) - 1}};
    const Section *mesh = find_section(parser, SECTION_MESH, NULL);
    int r = read_keys(parser, mesh, 0, &defaults);
    if (r == 0)
        r = settle_times(parser, NULL, mesh, &defaults);
    if (r < 0)
        return r;
    config->peers = allocate_for(parser, SECTION_PEER, sizeof *config->peers);
    if (!config->peers)
        return -ENOMEM;
    LIST_FOR_EACH (section, &parser->sections, Section, link) {
        if (section->schema->kind != SECTION_PEER)
            continue;
        PeerConfig *peer = &config->peers[config->n_peers++];
        *peer = defaults;
        peer->name = section->title;
        r = read_keys(parser, section, 0, peer);
        if (r == 0)
            r = settle_times(parser, section, mesh, peer);
        if (r == 0)
            r = check_address(parser, section, peer);
        if (r < 0)
            return r;
    }
    return 0;
}

/* Takes the node's own entry out of the peers; its address is where the node listens. */
static int settle_membership(Parser *parser) {
    Config *config = parser->config;
    const Entry *listen = section_find(find_section(parser, SECTION_NODE, NULL), "listen");
    const PeerConfig *own = config_find_peer(config, config->node.name);
    if (own) {
        if (!listen && config->tls.ca)
            config->node.listen = own->address;
        const size_t index = (size_t)(own - config->peers);
        memmove(&config->peers[index], own + 1, (--config->n_peers - index) * sizeof *own);
    }
    if (config->tls.ca)
        return 0;
    const char *cure = "expected a [tls] section with ca, cert and key";
    if (config->n_peers > 0)
        return parser_fail(parser, find_section(parser, SECTION_PEER, config->peers[0].name)->line,
                           "[peer %s] needs certificates: %s", config->peers[0].name, cure);
    if (listen && config->node.listen.host)
        return parser_fail(parser, listen->line, "listen needs certificates: %s", cure);
    return 0;
}

static int read_rules(Parser *parser) {
    Config *config = parser->config;
    config->rules = allocate_for(parser, SECTION_ACCESS, sizeof *config->rules);
    if (!config->rules)
        return -ENOMEM;
    LIST_FOR_EACH (section, &parser->sections, Section, link) {
        if (section->schema->kind != SECTION_ACCESS)
            continue;
        AccessConfig *rule = &config->rules[config->n_rules++];
        rule->title = section->title;
        int r = read_patterns(parser, section, &rule->patterns);
        if (r == 0)
            r = read_keys(parser, section, 0, rule);
        if (r < 0)
            return r;
    }
    return 0;
}

static int check_service(Parser *parser, const Section *section, const ServiceConfig *service) {
    if (service->exec.count == 0)
        return parser_fail(parser, section->line,
                           "[service %s] has nothing to run: expected exec = PROGRAM",
                           service->name);
    for (size_t i = 0; i < service->onrestart.count; i++) {
        const Section *named = find_section(parser, SECTION_SERVICE, service->onrestart.items[i]);
        if (!named || named == section)
            return parser_reject(parser, section_find(section, "onrestart"),
                                 service->onrestart.items[i], "the name of another [service]");
    }
    return 0;
}

static int check_provides(Parser *parser, const Section *section, const ServiceConfig *service) {
    for (size_t i = 0; i < service->provides.count; i++) {
        Domain domain = DOMAIN_BINDER;
        const char *name = config_skip_prefix(service->provides.items[i], &domain);
        const ServiceConfig *other = config_find_provider(parser->config, domain, name);
        if (other == service)
            continue;
        const Section *first = find_section(parser, SECTION_SERVICE, other->name);
        const unsigned line = section_find(section, "provides")->line;
        return parser_fail(parser, line,
                           "provides: \"%.300s\" is also provided on %s; expected one service "
                           "for each name",
                           name,
                           parser_cite(parser, section_find(first, "provides")->line, line).text);
    }
    return 0;
}

static bool runs_here(const Config *config, const ServiceConfig *service) {
    for (size_t i = 0; i < service->nodes.count; i++)
        if (fnmatch(service->nodes.items[i], config->node.name, FNM_CASEFOLD) == 0)
            return true;
    return false;
}

static void forget_key(const Section *section, const char *key) {
    Entry *entry = (Entry *)section_find(section, key);
    if (entry)
        list_unlink(&entry->link);
}

/* Another node's service is checked too, but for its user and group, which this host may lack. */
static int read_service(Parser *parser, const Section *section) {
    Config *config = parser->config;
    ServiceConfig *service = &config->services[config->n_services++];
    const Place place = parser_place(parser, section->line);
    *service = (ServiceConfig){.name = section->title,
                               .place = parser_copy(parser, place.text, strlen(place.text)),
                               .nodes = {everything, 1}};
    const Entry *nodes = section_find(section, "nodes");
    int r = nodes ? value_parse(parser, nodes, VALUE_PATTERNS, &service->nodes) : 0;
    if (r < 0 || !service->place)
        return r ?: -ENOMEM;
    const bool is_ours = !nodes || runs_here(config, service);
    if (!is_ours) {
        forget_key(section, "user");
        forget_key(section, "group");
    }
    r = read_keys(parser, section, 1, service) ?: check_service(parser, section, service);
    if (r == 0)
        r = is_ours ? check_provides(parser, section, service)
                    : parser_note(parser, nodes->line, "[service %s] does not run on node %s",
                                  service->name, config->node.name);
    settle_group(&service->user);
    config->n_services -= !is_ours;
    return r;
}

static void keep_local_services(const Config *config, Strings *names) {
    size_t kept = 0;
    for (size_t i = 0; i < names->count; i++) {
        const char *name = names->items[i];
        names->items[i] = NULL;
        if (config_find_service(config, name))
            names->items[kept++] = name;
    }
    names->count = kept;
}

static int read_services(Parser *parser) {
    Config *config = parser->config;
    config->services = allocate_for(parser, SECTION_SERVICE, sizeof *config->services);
    if (!config->services)
        return -ENOMEM;
    LIST_FOR_EACH (section, &parser->sections, Section, link) {
        const int r = section->schema->kind == SECTION_SERVICE ? read_service(parser, section) : 0;
        if (r < 0)
            return r;
    }
    for (size_t i = 0; i < config->n_services; i++)
        keep_local_services(config, &config->services[i].onrestart);
    return 0;
}

/* Links are not followed: paths start at the folder in which the user named the file. */
static int locate(Parser *parser, const char *path) {
    parser->folder = "";
    if (!path)
        return 0;
    char here[PATH_MAX] = "";
    if (*path != '/' && !getcwd(here, sizeof here))
        return parser_fail(parser, 0, "cannot tell the current folder: %s", strerror(errno));
    while (strncmp(path, "./", 2) == 0)
        path += 1 + strspn(path + 1, "/");
    char *full = parser_allocate(parser, strlen(here) + strlen(path) + 2, 1);
    if (!full)
        return -ENOMEM;
    stpcpy(stpcpy(stpcpy(full, here), *here && here[1] ? "/" : ""), path);
    parser->config->path = full;
    parser->folder = parser_copy(parser, full, (size_t)(strrchr(full, '/') - full));
    return parser->folder ? 0 : -ENOMEM;
}

static int read_all(Parser *parser, const char *name) {
    static int (*const steps[])(Parser *) = {read_tls, read_peers, settle_membership, read_rules,
                                             read_services};
    int r = check_sections(parser);
    if (r == 0)
        r = read_node(parser, name);
    for (size_t i = 0; r == 0 && i < ARRAY_SIZE(steps); i++)
        r = steps[i](parser);
    return r;
}

static int read_cluster(Parser *parser, const char *name) {
    const int r = check_sections(parser);
    if (r < 0)
        return r;
    const Section *node = find_section(parser, SECTION_NODE, NULL);
    forget_key(node, "user");
    forget_key(node, "group");
    return read_node(parser, name) ?: read_tls(parser) ?: read_peers(parser);
}

int parse_conf(Config **config, WireBytes bytes, const char *path, ParseScope scope,
               const char *name, ConfigError *error) {
    AUTO_CONFIG Config *made = calloc(1, sizeof *made);
    Parser parser = {.config = made, .error = error, .file.shown_path = path ?: "settings"};
    list_init(&parser.sections);
    if (!made)
        return parser_fail(&parser, 0, "%s", strerror(ENOMEM));
    list_init(&made->notes);

    int r = locate(&parser, path);
    if (r == 0)
        r = parser_read_file(&parser, parser.file.shown_path, bytes.data, bytes.size);
    if (r == 0 && scope != PARSE_FILE)
        r = drop_ins_read(&parser, path);
    if (r == 0)
        r = scope == PARSE_CLUSTER ? read_cluster(&parser, name) : read_all(&parser, name);
    if (r < 0)
        return r;
    *config = made;
    made = NULL;
    return 0;
}

int config_parse(Config **config, const void *bytes, size_t size, const char *path,
                 const char *name, ConfigError *error) {
    return parse_conf(config, (WireBytes){bytes, size}, path, PARSE_FILE, name, error);
}

void config_free(Config *config) {
    if (config)
        arena_free(config->arena);
    free(config);
}
