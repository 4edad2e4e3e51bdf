/* Whether a node's own credentials work, found without a peer. */
#pragma once

#include "tls/credentials.h"

/* Makes a real handshake with itself, in memory. That tries the key, and not the chain. */
bool self_check_key(const Credentials *credentials, const Config *config, Fault *fault);

/* Whether peers with the same `ca` and `crl` would accept this node now. */
bool self_check_identity(const Credentials *credentials, const Config *config, Fault *fault);

/* All that `bindermeshd --check` asks of the files in [tls]. Logs its warnings. */
bool self_check_settings(const Settings *settings, Fault *fault);
