#include "tls/credentials.h"
#include "base/log.h"
#include "tls/certificate.h"
#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

enum {
    MAX_CHAIN_SIZE = 64 << 10,
    MAX_INTERMEDIATES = 8,
    SECURITY_LEVEL = 2, /* 112 bits: RSA from 2048, no SHA-1 */
    LABEL_SIZE = 128,
};

static void bio_free(BIO **bio) {
    BIO_free(*bio);
}

static void certificates_free(Certificates **certificates) {
    sk_X509_pop_free(*certificates, X509_free);
}

static BIO *open_bytes(const Buffer *bytes) {
    return BIO_new_mem_buf(bytes->size ? (const void *)bytes->data : "", (int)bytes->size);
}

/* `what` names the file's role; OpenSSL's reason, if it has one, is added. */
static int refuse(Fault *fault, const char *what, const char *path, const char *problem) {
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    fault_set(fault, CAUSE_BAD_CERTIFICATE, "the %s %s %s%s%s", what, path, problem,
              reason ? ": " : "", reason ? reason : "");
    ERR_clear_error();
    return -EINVAL;
}

/* Tells the end of a PEM file from damage in its middle. */
static bool reached_end(void) {
    if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE)
        return false;
    ERR_clear_error();
    return true;
}

/* Without this OpenSSL would ask on the terminal. */
static int no_password(UNUSED char *password, UNUSED int size, UNUSED int writing, // NOLINT
                       UNUSED void *argument) {
    return -1;
}

/* NULL unless there is at least one, and all are whole. */
static Certificates *read_certificates(const Buffer *bytes) {
    CLEANUP(bio_free) BIO *bio = open_bytes(bytes);
    Certificates *all = sk_X509_new_null();
    for (X509 *one; bio && all && (one = PEM_read_bio_X509(bio, NULL, no_password, NULL));) {
        if (!sk_X509_push(all, one)) {
            X509_free(one);
            break;
        }
    }
    if (reached_end() && sk_X509_num(all) > 0)
        return all;
    certificates_free(&all);
    return NULL;
}

static time_t first_expiry(const Certificates *chain) {
    time_t first = certificate_time(X509_get0_notAfter(sk_X509_value(chain, 0)));
    for (int i = 1; i < sk_X509_num(chain); i++)
        first = MIN(first, certificate_time(X509_get0_notAfter(sk_X509_value(chain, i))));
    return first;
}

static int load_identity(Credentials *credentials, const Settings *settings, Fault *fault) {
    const TlsConfig *paths = &settings->config->tls;
    const char *node = settings->config->node.name;
    credentials->chain = read_certificates(&settings->tls[TLS_FILE_CERT]);
    if (!credentials->chain)
        return refuse(fault, "certificate", paths->cert, "is not a PEM certificate");
    X509 *own = sk_X509_value(credentials->chain, 0);
    if (!certificate_names(own, node)) {
        char label[LABEL_SIZE];
        fault_set(fault, CAUSE_WRONG_NAME,
                  "the certificate %s does not name %s in a DNS subjectAltName; it is for %s",
                  paths->cert, node, certificate_label(own, label, sizeof label));
        return -EINVAL;
    }
    credentials->expiry = first_expiry(credentials->chain);
    bool usable = SSL_CTX_use_certificate(credentials->context, own) == 1;
    for (int i = 1; usable && i < sk_X509_num(credentials->chain); i++)
        usable = SSL_CTX_add1_chain_cert(credentials->context,
                                         sk_X509_value(credentials->chain, i)) == 1;
    if (!usable)
        return refuse(fault, "certificate", paths->cert, "cannot be used");

    CLEANUP(bio_free) BIO *bio = open_bytes(&settings->tls[TLS_FILE_KEY]);
    EVP_PKEY *key = bio ? PEM_read_bio_PrivateKey(bio, NULL, no_password, NULL) : NULL;
    const bool matches = key && X509_check_private_key(own, key) == 1 &&
                         SSL_CTX_use_PrivateKey(credentials->context, key) == 1;
    const char *problem =
        key ? "does not match the certificate" : "is not a PEM private key without a passphrase";
    EVP_PKEY_free(key);
    ERR_clear_error();
    return matches ? 0 : refuse(fault, "key", paths->key, problem);
}

static bool is_signed_by_any(X509_CRL *crl, const Certificates *issuers) {
    for (int i = 0; i < sk_X509_num(issuers); i++)
        if (X509_CRL_verify(crl, X509_get0_pubkey(sk_X509_value(issuers, i))) == 1)
            return true;
    return false;
}

static int load_revocations(Credentials *credentials, const Settings *settings,
                            const Certificates *authorities, Fault *fault) {
    const char *path = settings->config->tls.crl;
    X509_STORE *store = SSL_CTX_get_cert_store(credentials->context);
    CLEANUP(bio_free) BIO *bio = open_bytes(&settings->tls[TLS_FILE_CRL]);
    bool has_known_issuer = false;
    size_t count = 0;
    for (X509_CRL *crl; bio && (crl = PEM_read_bio_X509_CRL(bio, NULL, no_password, NULL));) {
        has_known_issuer |=
            is_signed_by_any(crl, authorities) || is_signed_by_any(crl, credentials->chain);
        const ASN1_TIME *next_update = X509_CRL_get0_nextUpdate(crl);
        if (next_update && X509_cmp_current_time(next_update) < 0)
            log_warning("the CRL %s is past its next update; it is applied all the same", path);
        const bool added = X509_STORE_add_crl(store, crl) == 1;
        X509_CRL_free(crl);
        if (!added)
            break;
        ERR_clear_error();
        count++;
    }
    if (!reached_end() || count == 0)
        return refuse(fault, "CRL", path, "is not a PEM revocation list");
    if (!has_known_issuer)
        return refuse(fault, "CRL", path, "is not signed by the CA or by this node's issuer");
    X509_STORE_set_flags(store, X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL);
    return 0;
}

static int load_trust(Credentials *credentials, const Settings *settings, Fault *fault) {
    const TlsConfig *paths = &settings->config->tls;
    X509_STORE *store = SSL_CTX_get_cert_store(credentials->context);
    CLEANUP(certificates_free)
    Certificates *authorities = read_certificates(&settings->tls[TLS_FILE_CA]);
    if (!authorities)
        return refuse(fault, "CA file", paths->ca, "is not a PEM certificate");
    for (int i = 0; i < sk_X509_num(authorities); i++)
        if (X509_STORE_add_cert(store, sk_X509_value(authorities, i)) != 1)
            return refuse(fault, "CA file", paths->ca, "cannot be used");
    /* An intermediate in the file is trusted by itself, without all else below its root. */
    X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN);
    return paths->crl ? load_revocations(credentials, settings, authorities, fault) : 0;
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
    SSL_CTX_set_security_level(context, MAX(SSL_CTX_get_security_level(context), SECURITY_LEVEL));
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

int credentials_load(Credentials *credentials, const Settings *settings, Fault *fault) {
    *credentials = (Credentials){0};
    if (!settings->config->tls.cert) {
        fault_set(fault, CAUSE_NO_CERTIFICATE, "the bridge needs a [tls] section");
        return -EINVAL;
    }
    ERR_clear_error();
    credentials->context = context_new();
    int r = credentials->context ? 0 : refuse(fault, "library", "OpenSSL", "offers no TLS 1.3");
    if (r == 0)
        r = load_identity(credentials, settings, fault);
    if (r == 0)
        r = load_trust(credentials, settings, fault);
    if (r < 0)
        credentials_deinit(credentials);
    return r;
}

void credentials_deinit(Credentials *credentials) {
    SSL_CTX_free(credentials->context);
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

/* The CRL file is a list of whom to refuse: an issuer need have none, and a stale one counts. */
static int overlook_crl_gaps(int ok, X509_STORE_CTX *check) {
    const int error = X509_STORE_CTX_get_error(check);
    return ok || error == X509_V_ERR_UNABLE_TO_GET_CRL || error == X509_V_ERR_CRL_HAS_EXPIRED ||
           error == X509_V_ERR_CRL_NOT_YET_VALID;
}

static void describe_dates(Fault *fault, const char *subject, const char *verb,
                           const ASN1_TIME *time) {
    char date[32] = "";
    struct tm parts;
    if (ASN1_TIME_to_tm(time, &parts))
        strftime(date, sizeof date, "%Y-%m-%d %H:%M:%S UTC", &parts);
    fault_set(fault, CAUSE_CERTIFICATE_DATES, "%s %s %s", subject, verb, date);
}

static void describe(Fault *fault, X509_STORE_CTX *check, const X509 *certificate) {
    const int error = X509_STORE_CTX_get_error(check);
    const X509 *culprit = X509_STORE_CTX_get_current_cert(check);
    char label[LABEL_SIZE];
    char subject[2 * LABEL_SIZE];
    certificate_label(certificate, label, sizeof label);
    snprintf(subject, sizeof subject, "%sthe certificate for %s",
             X509_STORE_CTX_get_error_depth(check) > 0 ? "an issuer of " : "", label);
    switch (error) {
    case X509_V_ERR_CERT_HAS_EXPIRED:
        describe_dates(fault, subject, "expired on", X509_get0_notAfter(culprit));
        break;
    case X509_V_ERR_CERT_NOT_YET_VALID:
        describe_dates(fault, subject, "is not valid before", X509_get0_notBefore(culprit));
        break;
    case X509_V_ERR_CERT_REVOKED:
        fault_set(fault, CAUSE_REVOKED, "%s is revoked", subject);
        break;
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT:
    case X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY:
    case X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE:
    case X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT:
    case X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN:
    case X509_V_ERR_CERT_SIGNATURE_FAILURE:
        fault_set(fault, CAUSE_WRONG_CA, "the certificate for %s is not signed by the CA", label);
        break;
    default:
        fault_set(fault, CAUSE_BAD_CERTIFICATE, "%s is unusable: %s", subject,
                  X509_verify_cert_error_string(error));
    }
}

static void check_free(X509_STORE_CTX **check) {
    X509_STORE_CTX_free(*check);
}

time_t credentials_verify(const Credentials *credentials, X509 *certificate,
                          Certificates *intermediates, TlsRole role, Fault *fault) {
    CLEANUP(check_free) X509_STORE_CTX *check = X509_STORE_CTX_new();
    if (!check ||
        !X509_STORE_CTX_init(check, SSL_CTX_get_cert_store(credentials->context), certificate,
                             intermediates) ||
        !X509_STORE_CTX_set_default(check, role == TLS_ROLE_CLIENT ? "ssl_client" : "ssl_server")) {
        fault_set(fault, CAUSE_LIMIT, "out of memory");
        return 0;
    }
    X509_STORE_CTX_set_verify_cb(check, overlook_crl_gaps);
    X509_STORE_CTX_set_depth(check, MAX_INTERMEDIATES);
    X509_VERIFY_PARAM_set_auth_level(X509_STORE_CTX_get0_param(check), SECURITY_LEVEL);
    ERR_set_mark();
    const bool trusted = X509_verify_cert(check) == 1;
    ERR_pop_to_mark();
    if (trusted)
        return first_expiry(X509_STORE_CTX_get0_chain(check));
    describe(fault, check, certificate);
    return 0;
}

bool credentials_check_own(const Credentials *credentials, const Config *config, Fault *fault) {
    bool dials = !config->node.listen.host;
    for (size_t i = 0; i < config->n_peers; i++)
        dials |= config->peers[i].address.host != NULL;
    Certificates *chain = credentials->chain;
    X509 *own = sk_X509_value(chain, 0);
    Fault found = {0};
    if ((!dials || credentials_verify(credentials, own, chain, TLS_ROLE_CLIENT, &found)) &&
        (!config->node.listen.host ||
         credentials_verify(credentials, own, chain, TLS_ROLE_SERVER, &found)))
        return true;
    fault_set(fault, found.cause, "%s: %s", config->tls.cert, found.message);
    return false;
}
