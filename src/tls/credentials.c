#include "tls/credentials.h"
#include "tls/bundle.h"
#include <errno.h>
#include <openssl/err.h>

enum {
    MAX_CHAIN_SIZE = 64 << 10
};

static int load_identity(Credentials *credentials, const Settings *settings, Fault *fault) {
    const TlsConfig *paths = &settings->config->tls;
    const char *node = settings->config->node.name;
    credentials->chain = bundle_load_certificates(settings, TLS_FILE_CERT, fault);
    if (!credentials->chain)
        return -EINVAL;
    AUTO_KEY EVP_PKEY *key = bundle_load_key(settings, fault);
    certificates_put_own_first(credentials->chain, node, key);
    X509 *own = sk_X509_value(credentials->chain, 0);
    if (!certificate_names(own, node)) {
        char label[CERTIFICATE_LABEL_SIZE];
        fault_set(fault, CAUSE_WRONG_NAME,
                  "the certificate %s does not name %s in a DNS subjectAltName; it is for %s",
                  paths->cert, node, certificate_label(own, label, sizeof label));
        return -EINVAL;
    }
    credentials->expiry = certificates_expiry(credentials->chain);
    bool usable = SSL_CTX_use_certificate(credentials->context, own) == 1;
    for (int i = 1; usable && i < sk_X509_num(credentials->chain); i++)
        usable = SSL_CTX_add1_chain_cert(credentials->context,
                                         sk_X509_value(credentials->chain, i)) == 1;
    if (!usable)
        return bundle_refuse(fault, "certificate", paths->cert, "cannot be used");

    if (!key)
        return -EINVAL;
    const bool matches = X509_check_private_key(own, key) == 1 &&
                         SSL_CTX_use_PrivateKey(credentials->context, key) == 1;
    ERR_clear_error();
    return matches ? 0 : bundle_refuse(fault, "key", paths->key, "does not match the certificate");
}

static SSL_CTX *context_new(void) {
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    if (!context || !SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) ||
        !SSL_CTX_set_ciphersuites(
            context,
            "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256")) {
        SSL_CTX_free(context);
        return NULL;
    }
    SSL_CTX_set_security_level(context,
                               MAX(SSL_CTX_get_security_level(context), TLS_SECURITY_LEVEL));
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    SSL_CTX_set_max_cert_list(context, MAX_CHAIN_SIZE);
    /* Resuming would skip the check of the certificate. */
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
    SSL_CTX_set_read_ahead(context, 1);
    return context;
}

int credentials_load_identity(Credentials *credentials, const Settings *settings, Fault *fault) {
    *credentials = (Credentials){0};
    if (!settings->config->tls.cert) {
        fault_set(fault, CAUSE_NO_CERTIFICATE, "the bridge needs a [tls] section");
        return -EINVAL;
    }
    ERR_clear_error();
    credentials->context = context_new();
    int r =
        credentials->context ? 0 : bundle_refuse(fault, "library", "OpenSSL", "offers no TLS 1.3");
    if (r == 0)
        r = load_identity(credentials, settings, fault);
    if (r < 0)
        credentials_deinit(credentials);
    return r;
}

int credentials_load(Credentials *credentials, const Settings *settings, Fault *fault) {
    int r = credentials_load_identity(credentials, settings, fault);
    if (r == 0)
        r = trust_init(&credentials->trust, settings, credentials->chain, fault);
    if (r == 0)
        r = trust_load_revocations(&credentials->trust, settings, fault);
    if (r < 0)
        credentials_deinit(credentials);
    return r;
}

void credentials_deinit(Credentials *credentials) {
    SSL_CTX_free(credentials->context);
    trust_deinit(&credentials->trust);
    certificates_free(&credentials->chain);
    *credentials = (Credentials){0};
}

bool credentials_share_certificate(const Credentials *a, const Credentials *b) {
    const int count = sk_X509_num(a->chain);
    bool same = count == sk_X509_num(b->chain);
    for (int i = 0; same && i < count; i++)
        same = X509_cmp(sk_X509_value(a->chain, i), sk_X509_value(b->chain, i)) == 0;
    return same;
}
