/*
 * What bindermeshd hands the servicemanager and the bridge, and what they say back.
 *
 * A daemon inherits one socket and takes no arguments. It reads no conf file and no key: all comes
 * checked over that socket, so a reload works although the daemon has no privileges left.
 *
 *     Handoff handoff;
 *     if (handoff_start(&handoff) < 0)
 *         return 1;
 *     set up, or handoff_refuse(&handoff, "why") and exit;
 *     handoff_accept(&handoff);
 *     whenever handoff.fd is readable:
 *         handoff_receive_reload(&handoff, &next);
 *         apply it whole and handoff_accept, or change nothing and handoff_refuse;
 *
 * SIGTERM asks a daemon to stop, with exit status 0. SIGHUP and SIGINT never reach it. It should
 * exit when the broker has gone; bindermeshd starts it again.
 */
#pragma once

#include "base/paths.h"
#include "config/config.h"
#include "config/fingerprint.h"
#include "driver/abi.h"

/* In the runtime folder: how the node was started and what it runs, as JSON. */
#define RUNTIME_STATE_FILE "state.json"
/* In the runtime folder, mode 0600: the conf that runs, and the digests of private files. */
#define RUNTIME_SETTINGS_FILE "settings.json"
/* In the runtime folder: a SOCK_STREAM socket, mode 0600. See node/control.h. */
#define RUNTIME_CONTROL_SOCKET "control"

/* The supervisor's name in /proc, by which the tools can find a node. */
#define SUPERVISOR_NAME "bindermesh-init"

typedef enum TlsFile {
    TLS_FILE_CA,
    TLS_FILE_CERT,
    TLS_FILE_KEY,
    TLS_FILE_CRL,
    TLS_FILE_PASSPHRASE,
    TLS_FILE_COUNT,
} TlsFile;

enum {
    TLS_FILE_MAX_SIZE = 16 << 20
};

/* Its key in [tls]. */
const char *tls_file_key(TlsFile file);
/* NULL if the conf names no such file. */
const char *tls_file_path(const Config *config, TlsFile file);

/* All that a reload can change. Of [node], that is only `listen` and `android`. */
typedef struct Settings {
    Config *config;
    /* The bridge's alone: the bytes of the files that config->tls names. No CRL: size 0. */
    Buffer tls[TLS_FILE_COUNT];
    /* bindermeshd's alone. */
    Fingerprint conf_fingerprint;
    Fingerprint tls_fingerprints[TLS_FILE_COUNT];
} Settings;

/* What is fixed while a daemon runs. */
typedef struct HandoffFacts {
    uint8_t token[BRIDGE_TOKEN_SIZE]; /* the same for broker, servicemanager and bridge */
    DriverChoice driver;              /* never DRIVER_AUTO */
    Domain domain;                    /* a servicemanager's context */
    /* Handle 0 is not our servicemanager. It may come later, and may go and come again. */
    bool foreign_manager;
    /* The contexts beside `domain` that have a manager of ours, and that the bridge serves too. */
    bool other_contexts[DOMAIN_COUNT];
    /* The daemon is to judge its settings, accept or refuse, and exit, without using a driver. */
    bool check_only;
    uid_t node_uid; /* "the node's user and its group" of the default access rule */
    gid_t node_gid;
    Account become;          /* whom handoff_start turns this process into */
    bool drops_capabilities; /* if it stays root, as in a user name space with no other uid */
    char device[256];        /* the kernel's device for `domain`; empty on the userspace driver */
} HandoffFacts;

typedef struct Handoff {
    int fd;        /* to poll for reading */
    int status_fd; /* the bridge's non-blocking RUNTIME_BRIDGE_SOCKET, a manager's journal, or -1 */
    HandoffFacts facts;
    Settings settings;
} Handoff;

/* `token` may be NULL. It takes the same time wherever the bytes differ. */
static inline bool handoff_is_token(const HandoffFacts *facts, const uint8_t *token) {
    volatile uint8_t difference = !token;
    for (size_t i = 0; token && i < BRIDGE_TOKEN_SIZE; i++)
        difference |= token[i] ^ facts->token[i];
    return !difference;
}

/* Wipes the key and frees everything. All zeros is a valid empty Settings. */
void settings_deinit(Settings *settings);

/*
 * Call first in main, before any thread. It receives everything, gives up root if the daemon is to,
 * and makes the process non-dumpable. Afterwards paths_find_runtime_dir gives ".", which is the
 * node's folder: do not change directory. On failure it has logged why.
 */
int handoff_start(Handoff *handoff);
void handoff_deinit(Handoff *handoff);

/*
 * Never blocks. 0: `next` is the caller's, who owes one answer. -EAGAIN: nothing came.
 * Any other error: bindermeshd has gone, so stop.
 */
int handoff_receive_reload(Handoff *handoff, Settings *next);

/*
 * One of these answers the start, and one each reload. Accepting the start means "ready"; do not
 * wait for peers or for a foreign manager first. bindermeshd logs a refusal's reason.
 */
void handoff_accept(const Handoff *handoff);
void handoff_refuse(const Handoff *handoff, const char *format, ...) PRINTF_LIKE(2, 3);

/* Asks for the [service] that provides this name to be started. Never blocks; repeats are fine. */
void handoff_request_service(const Handoff *handoff, const char *binder_name);
