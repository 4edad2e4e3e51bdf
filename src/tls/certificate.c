#include "tls/certificate.h"
#include "base/macros.h"
#include <openssl/x509v3.h>
#include <string.h>

typedef struct Names {
    GENERAL_NAMES *all;
    int next;
    char name[CONFIG_NAME_MAX + 1];
} Names;

static void names_deinit(Names *names) {
    GENERAL_NAMES_free(names->all);
}

static Names names_of(const X509 *certificate) {
    return (Names){.all = X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL)};
}

/* Skips names with a NUL inside, which would read as the name before it. */
static bool names_next(Names *names) {
    while (names->next < sk_GENERAL_NAME_num(names->all)) {
        const GENERAL_NAME *name = sk_GENERAL_NAME_value(names->all, names->next++);
        if (name->type != GEN_DNS)
            continue;
        const size_t size = (size_t)ASN1_STRING_length(name->d.dNSName);
        const uint8_t *bytes = ASN1_STRING_get0_data(name->d.dNSName);
        if (size == 0 || size > CONFIG_NAME_MAX || memchr(bytes, '\0', size))
            continue;
        memcpy(names->name, bytes, size);
        names->name[size] = '\0';
        return true;
    }
    return false;
}

bool certificate_names(const X509 *certificate, const char *node) {
    CLEANUP(names_deinit) Names names = names_of(certificate);
    while (names_next(&names))
        if (strcasecmp(names.name, node) == 0)
            return true;
    return false;
}

size_t certificate_find_peers(const X509 *certificate, const Config *config,
                              const PeerConfig **peer) {
    CLEANUP(names_deinit) Names names = names_of(certificate);
    size_t count = 0;
    *peer = NULL;
    while (names_next(&names)) {
        const PeerConfig *found = config_find_peer(config, names.name);
        if (found && found != *peer) {
            *peer = found;
            count++;
        }
    }
    return count;
}

char *certificate_label(const X509 *certificate, char *out, size_t size) {
    CLEANUP(names_deinit) Names names = names_of(certificate);
    if (names_next(&names))
        snprintf(out, size, "%s", names.name);
    else if (!X509_NAME_oneline(X509_get_subject_name(certificate), out, (int)size))
        out[0] = '\0';
    return out;
}

time_t certificate_time(const ASN1_TIME *time) {
    struct tm parts;
    return ASN1_TIME_to_tm(time, &parts) ? timegm(&parts) : 0;
}

bool certificate_is_issued_by(X509 *certificate, const X509 *issuer) {
    return X509_NAME_cmp(X509_get_issuer_name(certificate), X509_get_subject_name(issuer)) == 0 &&
           X509_verify(certificate, X509_get0_pubkey(issuer)) == 1;
}

static int rank_as_own(X509 *certificate, const char *node, const EVP_PKEY *key) {
    if (!certificate_names(certificate, node))
        return X509_check_ca(certificate) ? 0 : 1;
    const EVP_PKEY *public_key = X509_get0_pubkey(certificate);
    const bool is_current = X509_cmp_timeframe(NULL, X509_get0_notBefore(certificate),
                                               X509_get0_notAfter(certificate)) == 0;
    return (key && public_key && EVP_PKEY_eq(public_key, key) == 1 ? 4 : 2) + is_current;
}

void certificates_put_own_first(Certificates *chain, const char *node, const EVP_PKEY *key) {
    for (int i = 1; i < sk_X509_num(chain); i++) {
        X509 *first = sk_X509_value(chain, 0);
        X509 *other = sk_X509_value(chain, i);
        if (rank_as_own(other, node, key) > rank_as_own(first, node, key)) {
            (void)sk_X509_set(chain, 0, other);
            (void)sk_X509_set(chain, i, first);
            other = first;
        }
        if (certificate_names(other, node) && !X509_check_ca(other))
            X509_free(sk_X509_delete(chain, i--));
    }
}

time_t certificates_expiry(const Certificates *chain) {
    time_t first = certificate_time(X509_get0_notAfter(sk_X509_value(chain, 0)));
    for (int i = 1; i < sk_X509_num(chain); i++)
        first = MIN(first, certificate_time(X509_get0_notAfter(sk_X509_value(chain, i))));
    return first;
}

void certificates_free(Certificates **certificates) {
    sk_X509_pop_free(*certificates, X509_free);
}
