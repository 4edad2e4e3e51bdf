/* Whole meshes in one process and on one loop, talking over loopback. */
#pragma once

#include "bridge/mesh/mesh.h"
#include "lib/testing.h"
#include "tls/authority.h"

typedef struct Host {
    SessionHandler handler;
    const char *name;
    char address[32]; /* a loopback address of its own, with RIG_PORT */
    Identity identity;
    Buffer files[TLS_FILE_COUNT]; /* what the next host_configure hands over */
    Mesh *mesh;
    Config *config;
    Fault refusal; /* of the last host_configure */

    Session *session; /* the latest to come up */
    unsigned n_ups;
    unsigned n_downs;
    unsigned n_drains;
    uint64_t n_messages;
    size_t last_size;
} Host;

enum {
    RIG_PORT = 17411
};

typedef struct Rig {
    Loop *loop;
    Identity authority;
    Host alpha;
    Host beta;
    Host gamma;
} Rig;

extern Rig rig;

/* Each host gets a good certificate; none is started. The teardown checks for leaked descriptors.
 */
int rig_setup(void **state);
int rig_teardown(void **state);
#define RIG_TEST(function) cmocka_unit_test_setup_teardown(function, rig_setup, rig_teardown)

/* Runs the loop for a moment, and fails the test once `deadline` has passed. */
void rig_step(uint64_t deadline, const char *awaited);
uint64_t rig_deadline(void);
#define AWAIT(condition)                                                                           \
    for (const uint64_t deadline_ = rig_deadline(); !(condition);)                                 \
    rig_step(deadline_, #condition)

/* Replaces its certificate and key. */
void host_certify(Host *host, const Identity *issuer, Request request);
/* The settings that `conf` gives after the host's own [tls] and [node] lines. They borrow files. */
Settings host_settings(const Host *host, const char *conf);
/* Starts or reloads. */
int host_configure(Host *host, const char *format, ...) PRINTF_LIKE(2, 3);
void host_stop(Host *host);
/* Starts or reloads with one peer, and its address. */
void host_seek(Host *host, const Host *peer);
/* Starts both; only the first has the other's address. */
void host_dial(Host *dialler, Host *acceptor);

/* Message N is N % 251 repeated, which the receiver checks. */
void host_send(Host *host, uint64_t number, size_t size);

/* A value from the status as text, by a path such as "peers.0.state"; valid until the next call. */
const char *host_status(const Host *host, const char *path);
bool host_shows(const Host *host, const char *path, const char *value);

/* Non-blocking TCP sockets on the host's address. */
int host_connect(const Host *host);
/* Closes `fd`, and connects anew under the same number. */
void host_reconnect(const Host *host, int fd);
int host_impersonate(const Host *host);
