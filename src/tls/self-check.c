#include "tls/self-check.h"
#include "base/log.h"
#include "tls/tls.h"
#include <errno.h>

enum {
    MAX_ROUND_TRIPS = 4 /* a handshake takes two at most */
};

static int step(Tls *tls, Tls *other, Fault *fault) {
    tls->input = (WireBytes){other->output.data, other->output.size};
    const int r = tls_handshake(tls, fault);
    if (tls->input.size < other->output.size)
        buffer_consume(&other->output, other->output.size - tls->input.size);
    return r;
}

static bool run_handshake(const Credentials *credentials, Fault *fault) {
    CLEANUP(tls_deinit) Tls client = {0};
    CLEANUP(tls_deinit) Tls server = {0};
    if (tls_init(&client, credentials, TLS_ROLE_CLIENT, NULL) < 0 ||
        tls_init(&server, credentials, TLS_ROLE_SERVER, NULL) < 0) {
        fault_set(fault, CAUSE_LIMIT, "out of memory");
        return false;
    }
    client.is_self_check = server.is_self_check = true;
    for (int i = 0; i < MAX_ROUND_TRIPS; i++) {
        if (step(&client, &server, fault) == -EPROTO)
            return false;
        const int r = step(&server, &client, fault);
        if (r != -EAGAIN)
            return r == 0;
    }
    fault_set(fault, CAUSE_TLS_ERROR, "the handshake does not finish");
    return false;
}

bool self_check_key(const Credentials *credentials, const Config *config, Fault *fault) {
    Fault found;
    if (run_handshake(credentials, &found))
        return true;
    const EVP_PKEY *key = SSL_CTX_get0_privatekey(credentials->context);
    char curve[64];
    const bool has_curve = EVP_PKEY_get_group_name(key, curve, sizeof curve, NULL) == 1;
    fault_set(fault, CAUSE_BAD_CERTIFICATE,
              "the key %s (%s) and the certificate %s fail a TLS 1.3 handshake (%s); use a P-256, "
              "P-384, P-521, Ed25519 or RSA key",
              config->tls.key, has_curve ? curve : EVP_PKEY_get0_type_name(key), config->tls.cert,
              found.message);
    return false;
}

bool self_check_identity(const Credentials *credentials, const Config *config, Fault *fault) {
    Fault found;
    if (trust_verify_own(&credentials->trust, credentials->chain, config, &found))
        return self_check_key(credentials, config, fault);
    fault_set(fault, found.cause, "%s: %s", config->tls.cert, found.message);
    return false;
}

bool self_check_settings(const Settings *settings, Fault *fault) {
    CLEANUP(credentials_deinit) Credentials credentials;
    if (credentials_load(&credentials, settings, fault) < 0)
        return false;
    const Revocations *revocations = &credentials.trust.revocations;
    if (revocations->useless.cause != CAUSE_NONE) {
        *fault = revocations->useless;
        return false;
    }
    if (revocations->warning.cause != CAUSE_NONE)
        log_warning("%s", revocations->warning.message);
    return self_check_identity(&credentials, settings->config, fault);
}
