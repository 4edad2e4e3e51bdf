#include "tls/trust.h"
#include "tls/bundle.h"
#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>

enum {
    MAX_INTERMEDIATES = 8,
    /* Of what a peer sends beside its chain. Anyone can send hundreds, and each costs signatures.
     */
    MAX_SPARE_CERTIFICATES = 16,
};

/* Frees a stack that borrows its certificates. */
static void borrowed_free(Certificates **certificates) {
    sk_X509_free(*certificates);
}

static bool borrow(Certificates *to, Certificates *from) {
    return to && X509_add_certs(to, from, X509_ADD_FLAG_NO_DUP) == 1;
}

int trust_init(Trust *trust, const Settings *settings, Certificates *own_chain, Fault *fault) {
    const char *path = settings->config->tls.ca;
    ERR_clear_error();
    *trust = (Trust){.store = X509_STORE_new(), .known = sk_X509_new_null()};
    trust->authorities = bundle_load_certificates(settings, TLS_FILE_CA, fault);
    if (!trust->authorities)
        return -EINVAL;
    /* An intermediate in the file is trusted by itself, without all else below its root. */
    bool usable = trust->store && X509_STORE_set_flags(trust->store, X509_V_FLAG_PARTIAL_CHAIN) &&
                  borrow(trust->known, trust->authorities) && borrow(trust->known, own_chain);
    for (int i = 0; usable && i < sk_X509_num(trust->authorities); i++)
        usable = X509_STORE_add_cert(trust->store, sk_X509_value(trust->authorities, i)) == 1;
    return usable ? 0 : bundle_refuse(fault, "CA file", path, "cannot be used");
}

int trust_load_revocations(Trust *trust, const Settings *settings, Fault *fault) {
    const char *path = settings->config->tls.crl;
    return path ? revocations_load(&trust->revocations, &settings->tls[TLS_FILE_CRL], path,
                                   trust->authorities, trust->known, fault)
                : 0;
}

void trust_deinit(Trust *trust) {
    revocations_deinit(&trust->revocations);
    borrowed_free(&trust->known);
    certificates_free(&trust->authorities);
    X509_STORE_free(trust->store);
    *trust = (Trust){0};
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
    const X509 *faulty = X509_STORE_CTX_get_current_cert(check);
    char label[CERTIFICATE_LABEL_SIZE];
    char subject[2 * CERTIFICATE_LABEL_SIZE];
    certificate_label(certificate, label, sizeof label);
    snprintf(subject, sizeof subject, "%sthe certificate for %s",
             X509_STORE_CTX_get_error_depth(check) > 0 ? "an issuer of " : "", label);
    switch (error) {
    case X509_V_ERR_CERT_HAS_EXPIRED:
        describe_dates(fault, subject, "expired on", X509_get0_notAfter(faulty));
        break;
    case X509_V_ERR_CERT_NOT_YET_VALID:
        describe_dates(fault, subject, "is not valid before", X509_get0_notBefore(faulty));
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

/* The certificates that could be issuers above the first of `chain`. NULL: out of memory. */
static Certificates *gather_issuers(const Trust *trust, Certificates *chain,
                                    const Certificates *sent) {
    Certificates *all = sk_X509_dup(trust->known);
    bool is_whole = borrow(all, chain);
    for (int i = 0; is_whole && i < MIN(sk_X509_num(sent), MAX_SPARE_CERTIFICATES); i++)
        is_whole = X509_add_cert(all, sk_X509_value(sent, i), X509_ADD_FLAG_NO_DUP) == 1;
    if (is_whole)
        return all;
    borrowed_free(&all);
    return NULL;
}

/*
 * OpenSSL's chain is one path, which ends at the first certificate that is in `ca`. This follows
 * every path upwards as far as it is known, so the order of files and chains cannot matter.
 */
static bool is_unrevoked(const Trust *trust, Certificates *chain, const Certificates *sent,
                         Fault *fault) {
    CLEANUP(borrowed_free) Certificates *issuers = gather_issuers(trust, chain, sent);
    CLEANUP(borrowed_free) Certificates *reached = sk_X509_dup(chain);
    bool has_memory = issuers && reached;
    for (int i = 0; has_memory && i < sk_X509_num(reached); i++) {
        X509 *certificate = sk_X509_value(reached, i);
        for (int k = 0; has_memory && k < sk_X509_num(issuers); k++) {
            X509 *issuer = sk_X509_value(issuers, k);
            if (!certificate_is_issued_by(certificate, issuer))
                continue;
            if (revocations_name(&trust->revocations, certificate, issuer)) {
                char label[CERTIFICATE_LABEL_SIZE];
                fault_set(fault, CAUSE_REVOKED, "%sthe certificate for %s is revoked",
                          i > 0 ? "an issuer of " : "",
                          certificate_label(sk_X509_value(chain, 0), label, sizeof label));
                return false;
            }
            has_memory = X509_add_cert(reached, issuer, X509_ADD_FLAG_NO_DUP) == 1;
        }
    }
    if (!has_memory)
        fault_set(fault, CAUSE_LIMIT, "out of memory");
    return has_memory;
}

static void check_free(X509_STORE_CTX **check) {
    X509_STORE_CTX_free(*check);
}

time_t trust_verify(const Trust *trust, X509 *certificate, Certificates *intermediates,
                    TlsRole role, Fault *fault) {
    CLEANUP(check_free) X509_STORE_CTX *check = X509_STORE_CTX_new();
    if (!check || !X509_STORE_CTX_init(check, trust->store, certificate, intermediates) ||
        !X509_STORE_CTX_set_default(check, role == TLS_ROLE_CLIENT ? "ssl_client" : "ssl_server")) {
        fault_set(fault, CAUSE_LIMIT, "out of memory");
        return 0;
    }
    X509_STORE_CTX_set_depth(check, MAX_INTERMEDIATES);
    X509_VERIFY_PARAM_set_auth_level(X509_STORE_CTX_get0_param(check), TLS_SECURITY_LEVEL);
    ERR_set_mark();
    bool is_good = X509_verify_cert(check) == 1;
    Certificates *chain = X509_STORE_CTX_get0_chain(check);
    if (!is_good)
        describe(fault, check, certificate);
    else if (trust->revocations.lists)
        is_good = is_unrevoked(trust, chain, intermediates, fault);
    ERR_pop_to_mark();
    return is_good ? certificates_expiry(chain) : 0;
}

bool trust_verify_own(const Trust *trust, Certificates *chain, const Config *config, Fault *fault) {
    bool dials = !config->node.listen.host;
    for (size_t i = 0; i < config->n_peers; i++)
        dials |= config->peers[i].address.host != NULL;
    X509 *own = sk_X509_value(chain, 0);
    return (!dials || trust_verify(trust, own, chain, TLS_ROLE_CLIENT, fault)) &&
           (!config->node.listen.host || trust_verify(trust, own, chain, TLS_ROLE_SERVER, fault));
}
