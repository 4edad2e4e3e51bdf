/* What the two halves of the directory share. */
#pragma once

#include "bridge/names/directory.h"

typedef struct PeerNames {
    Directory *directory;
    Index offers; /* by name */
    size_t n_waiting_claims;
} PeerNames;

PeerNames *peer_names(const Peer *peer);

static inline bool service_equals(const Service *a, const Service *b) {
    return a->object == b->object && a->level == b->level && a->priority == b->priority &&
           a->allow_isolated == b->allow_isolated;
}

bool name_may_cross(Domain domain, const char *name);
/* Fails the reader for a name that may not cross. */
void name_read(const Peer *peer, WireReader *fields, char name[SERVICE_NAME_SIZE]);
/* A message whose one field is a name. */
void name_send(Peer *peer, MessageType type, const char *name);

void exports_begin_session(Peer *peer);
void exports_end_session(Peer *peer);
void exports_reload(Directory *directory, const Config *earlier);
void exports_deinit(Directory *directory);

void imports_end_session(Peer *peer);
void imports_reload(Peer *peer);
void imports_deinit(Directory *directory);
