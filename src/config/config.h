/*
 * The conf file, parsed and checked once into plain structs.
 *
 * Defaults are filled in, [mesh] is folded into each peer, paths are absolute with %n replaced,
 * and users and groups are numbers. A Config owns all that it points to and does not change.
 */
#pragma once

#include "attach/attach.h"
#include "base/account.h"
#include "base/android-release.h"
#include "base/buffer.h"
#include "base/list.h"
#include "driver/abi.h"
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#define CONFIG_VARIABLE "BINDERMESH_CONF"
/* For messages: what config_is_node_name takes. */
#define CONFIG_NAME_CHOICES "up to 253 letters, digits, '.', '-' and '_', first a letter or digit"

enum {
    CONFIG_DEFAULT_PORT = 7411,
    CONFIG_MAX_SIZE = 4 << 20, /* of a conf file with its drop-ins */
    CONFIG_NAME_MAX = 253,     /* a node's name: as long as a host name may be */
    CONFIG_PREFIX_SIZE = sizeof "vndbinder:",
    CONFIG_NOBODY = 65534,   /* the uid of an unmapped remote caller */
    CONFIG_ERROR_SIZE = 2048 /* room for any message of this folder */
};

/* Followed by NULL whenever `count` is not 0. */
typedef struct Strings {
    const char **items;
    size_t count;
} Strings;

typedef struct Address {
    const char *host; /* a name, IPv4, or IPv6 without brackets; NULL if there is no address */
    uint16_t port;
} Address;

/* The uid of an Account for which only a group was given. */
#define UID_UNCHANGED ((uid_t)-1)

typedef enum DriverChoice {
    DRIVER_AUTO,
    DRIVER_USERSPACE,
    DRIVER_KERNEL,
} DriverChoice;

typedef enum TransportChoice {
    TRANSPORT_ZEROMQ,
    TRANSPORT_DIRECT,
} TransportChoice;

typedef struct NodeConfig {
    const char *name;
    Address listen;          /* no host: no port is opened */
    const char *runtime_dir; /* NULL if the file names none: see base/paths.h */
    TransportChoice transport;
    DriverChoice driver;
    const char *device;
    Strings aliases; /* each is NAME:CONTEXT */
    Release android;
    Account user;
    bool servicemanager; /* whether the node starts its own */
    bool vndbinder;      /* whether it starts a second one, for vndbinder */
    bool hwbinder;       /* whether it starts a hwservicemanager */
    bool spin;
} NodeConfig;

/* Paths. Either `ca`, `cert` and `key` are all set or none is; the others may be NULL. */
typedef struct TlsConfig {
    const char *ca;
    const char *cert;
    const char *key;
    const char *crl;
    const char *passphrase_file;
} TlsConfig;

typedef struct UidMapping {
    uid_t theirs;
    uid_t ours;
} UidMapping;

typedef struct UidMap {
    UidMapping *items;
    size_t count;
} UidMap;

typedef struct PeerConfig {
    const char *name;
    Address address; /* no host: this peer dials us */
    Strings exports; /* globs */
    Strings imports; /* globs */
    UidMap uid_map;
    uint64_t heartbeat_ns;
    uint64_t timeout_ns; /* at least twice the heartbeat */
} PeerConfig;

typedef enum PrincipalKind {
    PRINCIPAL_EVERYONE, /* "*" */
    PRINCIPAL_USER,     /* "alice", "1000" */
    PRINCIPAL_GROUP,    /* "@finance", "@50" */
    PRINCIPAL_LABEL,    /* "label:GLOB" */
} PrincipalKind;

typedef struct Principal {
    PrincipalKind kind;
    uint32_t id;       /* the uid or gid */
    const char *label; /* the glob, for PRINCIPAL_LABEL */
} Principal;

typedef struct Principals {
    bool is_set; /* if not, the default holds; set but empty means nobody */
    Principal *items;
    size_t count;
} Principals;

typedef struct AccessConfig {
    const char *title; /* the patterns as one text, to name the rule: [access TITLE] */
    Strings patterns;
    Principals add;
    Principals find;
    Principals list;
} AccessConfig;

typedef struct ServiceConfig {
    const char *name;
    const char *place;     /* "FILE:LINE" of its header, for messages */
    Strings nodes;         /* globs, one of which matches this node */
    Strings exec;          /* the arguments; a program without a slash is looked for in PATH */
    Strings environment;   /* NAME=VALUE */
    const char *directory; /* NULL: the conf file's folder */
    AttachMode attach;
    Account user;
    bool critical;
    Strings onrestart; /* names of other [service] sections */
    Strings provides;  /* exact binder names; each belongs to one service */
} ServiceConfig;

/* A message about a line that has no effect, which may or may not be meant. */
typedef struct ConfigNote {
    List link;
    const char *text;
} ConfigNote;

typedef struct Config {
    const char *path; /* the file, absolute; NULL if there is none */
    NodeConfig node;
    TlsConfig tls;
    PeerConfig *peers; /* in file order, without the node's own entry */
    size_t n_peers;
    AccessConfig *rules; /* in file order */
    size_t n_rules;
    ServiceConfig *services; /* in file order, without those of other nodes */
    size_t n_services;
    List notes;
    struct Arena *arena;
} Config;

/* "FILE:LINE: what is wrong; what was expected". It holds the file's bytes: show it with log_*. */
typedef struct ConfigError {
    char text[CONFIG_ERROR_SIZE];
} ConfigError;

/*
 * `path` (-c) and `name` (--name) may be NULL. Without a path it tries CONFIG_VARIABLE, then the
 * installed file; only that one may be missing, which gives the defaults. The files of conf.d
 * follow it. Returns 0, or a negative errno with `error` filled in.
 */
int config_load(Config **config, const char *path, const char *name, ConfigError *error);

/*
 * As config_load, on a host that need not be a node or have the nodes' users. It reads only [node],
 * [tls], [mesh] and [peer], and `peers` has every node.
 */
int config_load_cluster(Config **config, const char *path, const char *name, ConfigError *error);

/* Appends `path` and those of its drop-ins, each with its NUL, and one more NUL. 0 or -errno. */
int config_list_files(const char *path, Buffer *paths);

/* For a file with faults: a Config of just its `name` and `runtime_dir`. 0 or a negative errno. */
int config_load_partial(Config **config, const char *path, const char *name);

/* The file that config_load reads for this `path`. */
const char *config_choose_path(const char *path);

bool config_has_drop_ins(const char *conf_path);

/* As config_load, from bytes, as if read from the file `path` and without its drop-ins. */
int config_parse(Config **config, const void *bytes, size_t size, const char *path,
                 const char *name, ConfigError *error);

void config_free(Config *config);

static inline void config_free_pointer(Config **config) {
    config_free(*config);
}
#define AUTO_CONFIG CLEANUP(config_free_pointer)

/* Appends the effective settings as a conf file that parses to the same Config. 0 or -ENOMEM. */
int config_print(const Config *config, Buffer *text);

/* These give NULL if there is none. Node names compare without regard to letter case. */
const PeerConfig *config_find_peer(const Config *config, const char *name);
const ServiceConfig *config_find_service(const Config *config, const char *name);
/* A pattern of [access] that has no prefix holds in every context. */
const AccessConfig *config_find_rule(const Config *config, Domain domain, const char *binder_name);
const ServiceConfig *config_find_provider(const Config *config, Domain domain,
                                          const char *binder_name);

/*
 * A pattern or a name may begin with its context, as in `hwbinder:`. Returns what follows that
 * prefix. Without one, `*domain` is left as it is.
 */
const char *config_skip_prefix(const char *text, Domain *domain);
/* How a name of the context begins in the conf file. It is empty for binder. */
const char *config_prefix(Domain domain);
/* The name that an entry of `provides` declares in this context, or NULL. */
const char *config_declared_name(const char *entry, Domain domain);

/* Whether any glob matches. `*` matches dots and slashes too. One with no prefix is binder's. */
bool config_matches(const Strings *patterns, Domain domain, const char *binder_name);

/* Our uid for a caller from that peer: the mapped one, else CONFIG_NOBODY. */
uid_t config_map_uid(const PeerConfig *peer, uid_t theirs);

bool config_is_node_name(const char *name);

const char *driver_choice_name(DriverChoice driver);
const char *transport_choice_name(TransportChoice transport);
