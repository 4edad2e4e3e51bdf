#include "base/text.h"
#include "bridge/names/directory-private.h"
#include "client/format/hidl.h"

static PeerKey peer_key;

PeerNames *peer_names(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

bool name_may_cross(Domain domain, const char *name) {
    if (domain == DOMAIN_HWBINDER)
        return hidl_name_is_valid(name) && !name_is_hidl_manager(name);
    return name[0] && !strchr(name, '@') && strcmp(name, MANAGER_NAME) != 0 &&
           strcmp(name, BRIDGE_SERVICE_NAME) != 0;
}

static bool is_utf8(const char *text) {
    uint32_t character;
    for (size_t left = strlen(text), length; left > 0; text += length, left -= length)
        if ((length = text_decode_utf8(text, left, &character)) == 0)
            return false;
    return true;
}

void name_read(const Peer *peer, WireReader *fields, char name[SERVICE_NAME_SIZE]) {
    wire_get_string(fields, name, SERVICE_NAME_SIZE);
    if (!wire_error(fields) && !(name_may_cross(peer->shared->domain, name) && is_utf8(name)))
        wire_fail(fields, "a name is empty, reserved, not UTF-8 or holds an @");
}

void name_send(Peer *peer, MessageType type, const char *name) {
    wire_put_string(peer_begin(peer, type, 1), name);
    peer_send_control(peer);
}

void directory_init(Directory *directory, Objects *objects) {
    *directory = (Directory){.shared = objects->shared, .objects = objects};
    list_init(&directory->demands);
    list_init(&directory->claims);
    list_init(&directory->changes);
}

void directory_deinit(Directory *directory) {
    exports_deinit(directory);
    imports_deinit(directory);
}

void directory_begin_session(Directory *directory, Peer *peer) {
    PeerNames *state = peer_add_state(peer, &peer_key, sizeof *state);
    state->directory = directory;
    exports_begin_session(peer);
}

void directory_end_session(Peer *peer) {
    exports_end_session(peer);
    imports_end_session(peer);
}

void directory_reload(Directory *directory, const Config *earlier) {
    exports_reload(directory, earlier);
    INDEX_FOR_EACH (peer, &directory->shared->peers, Peer, by_name)
        imports_reload(peer);
}
