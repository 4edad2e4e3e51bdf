/* The doctor's checks of the files in [tls]. Only the key's own check needs to read the key. */
#include "cli/common/format.h"
#include "cli/doctor/doctor.h"
#include "cli/pki/x509.h"
#include <openssl/pem.h>
#include <string.h>
#include <sys/stat.h>

#define CURE_RENEW "issue a new one with `bindermesh cert issue`, and send the node SIGHUP"

enum {
    DAY = 24 * 3600,
    WARNING_DAYS = 30,
};

typedef STACK_OF(X509) Chain;

static void chain_cleanup(Chain **chain) {
    sk_X509_pop_free(*chain, X509_free);
}

static bool check_readable(Doctor *doctor, const char *path) {
    if (access(path, R_OK) == 0)
        return true;
    const int error = errno;
    doctor_report(doctor,
                  error == EACCES
                      ? finding_warning("certificate", path, "no_permission",
                                        "run as a user who may read it, to have it checked")
                      : finding_fault("certificate", path, "missing_file",
                                      "copy it here from the CA's folder, or correct [tls]"),
                  "%s", strerror(error));
    return false;
}

static Chain *read_chain(Doctor *doctor, const char *path) {
    if (!check_readable(doctor, path))
        return NULL;
    Chain *chain = sk_X509_new_null();
    AUTO_BIO BIO *file = BIO_new_file(path, "r");
    for (X509 *next; file && (next = PEM_read_bio_X509(file, NULL, NULL, NULL));)
        if (!sk_X509_push(chain, next))
            X509_free(next);
    if (sk_X509_num(chain) > 0)
        return chain;
    chain_cleanup(&chain);
    doctor_report(doctor, finding_fault("certificate", path, "bad_certificate", "correct [tls]"),
                  "the file holds no certificate in PEM form");
    return NULL;
}

static int64_t seconds_of(const ASN1_TIME *moment) {
    struct tm parts = {0};
    ASN1_TIME_to_tm(moment, &parts);
    return timegm(&parts);
}

static void check_dates(Doctor *doctor, const char *path, const X509 *certificate) {
    const int64_t from = seconds_of(X509_get0_notBefore(certificate));
    const int64_t until = seconds_of(X509_get0_notAfter(certificate));
    const int64_t now = time(NULL);
    Finding finding = {SEVERITY_FAULT, "certificate", path, "certificate_dates",
                       "check this host's clock; otherwise " CURE_RENEW};
    if (now < from) {
        doctor_report(doctor, finding, "it is not valid before %s", format_time(from).text);
    } else if (now > until) {
        doctor_report(doctor, finding, "it expired on %s", format_time(until).text);
    } else if (until - now < (int64_t)WARNING_DAYS * DAY) {
        finding = finding_warning("certificate", path, "expires_soon", CURE_RENEW);
        doctor_report(doctor, finding, "it expires on %s", format_time(until).text);
    }
}

/* An issuer that has published no list has revoked nothing. */
static int excuse_missing_list(int ok, X509_STORE_CTX *context) {
    const int error = X509_STORE_CTX_get_error(context);
    return ok || error == X509_V_ERR_UNABLE_TO_GET_CRL;
}

static int verify(Chain *chain, const Chain *authorities, const char *crl) {
    X509_STORE *store = X509_STORE_new();
    X509_STORE_CTX *context = X509_STORE_CTX_new();
    int error = X509_V_ERR_OUT_OF_MEM;
    if (store && context) {
        for (int i = 0; i < sk_X509_num(authorities); i++)
            X509_STORE_add_cert(store, sk_X509_value(authorities, i));
        X509_STORE_set_flags(store, X509_V_FLAG_PARTIAL_CHAIN | X509_V_FLAG_NO_CHECK_TIME);
        X509_STORE_set_verify_cb(store, excuse_missing_list);
        if (crl && X509_load_crl_file(X509_STORE_add_lookup(store, X509_LOOKUP_file()), crl,
                                      X509_FILETYPE_PEM) > 0)
            X509_STORE_set_flags(store, X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL);
        if (X509_STORE_CTX_init(context, store, sk_X509_value(chain, 0), chain))
            error = X509_verify_cert(context) > 0 ? X509_V_OK : X509_STORE_CTX_get_error(context);
    }
    X509_STORE_CTX_free(context);
    X509_STORE_free(store);
    return error;
}

static void check_issuer(Doctor *doctor, Chain *chain, const Chain *authorities) {
    const TlsConfig *tls = &doctor->config->tls;
    const int error = verify(chain, authorities, tls->crl);
    if (error == X509_V_ERR_CERT_REVOKED)
        doctor_report(doctor, finding_fault("certificate", tls->cert, "revoked", CURE_RENEW),
                      "it is revoked in %s", tls->crl);
    else if (error != X509_V_OK)
        doctor_report(doctor,
                      finding_fault("certificate", tls->cert, "wrong_ca",
                                    "issue all nodes' certificates from one CA, and put any "
                                    "intermediate ones after the node's in its file"),
                      "wrong CA: it is not signed by the CA in %s (%s)", tls->ca,
                      X509_verify_cert_error_string(error));
}

static void check_name(Doctor *doctor, X509 *certificate) {
    const char *name = doctor->config->node.name;
    if (!x509_names_node(certificate, name))
        doctor_report(doctor,
                      finding_fault("certificate", doctor->config->tls.cert, "wrong_name",
                                    "use the certificate that was issued for this node, or correct "
                                    "the node's name"),
                      "wrong name: it does not name the node %s in a subjectAltName", name);
}

static void check_key(Doctor *doctor, const X509 *certificate) {
    const char *path = doctor->config->tls.key;
    struct stat status;
    if (stat(path, &status) < 0) {
        if (errno != EACCES)
            check_readable(doctor, path);
        return;
    }
    if (status.st_mode & S_IROTH)
        doctor_report(doctor,
                      finding_fault("key", path, "key_readable",
                                    "chmod 600 it; if others have had access, revoke and reissue"),
                      "it is readable by others (mode %04o), who could pose as this node",
                      status.st_mode & 07777);
    AUTO_BIO BIO *file = certificate ? BIO_new_file(path, "r") : NULL;
    if (!file)
        return;
    AUTO_KEY EVP_PKEY *key = PEM_read_bio_PrivateKey(file, NULL, NULL, (char[]){""});
    if (!key || X509_check_private_key(certificate, key) != 1)
        doctor_report(doctor,
                      finding_fault("key", path, "wrong_key",
                                    "use the unencrypted key that was made with the certificate"),
                      "it is not the key of %s", doctor->config->tls.cert);
}

void doctor_check_certificates(Doctor *doctor) {
    if (!doctor->config || !doctor->config->tls.cert)
        return;
    const TlsConfig *tls = &doctor->config->tls;
    const unsigned faults_before = doctor->n_faults;
    CLEANUP(chain_cleanup) Chain *authorities = read_chain(doctor, tls->ca);
    CLEANUP(chain_cleanup) Chain *chain = read_chain(doctor, tls->cert);
    X509 *own = chain ? sk_X509_value(chain, 0) : NULL;
    if (own)
        check_name(doctor, own);
    if (own && authorities)
        check_issuer(doctor, chain, authorities);
    for (int i = 0; i < sk_X509_num(chain); i++)
        check_dates(doctor, tls->cert, sk_X509_value(chain, i));
    /* In a bundle, a CA that has run out may be one that nobody uses. */
    if (sk_X509_num(authorities) == 1)
        check_dates(doctor, tls->ca, sk_X509_value(authorities, 0));
    if (own && authorities && doctor->n_faults == faults_before)
        doctor_report(doctor, (Finding){.check = "certificate", .subject = tls->cert},
                      "it names %s, is signed by the CA, and is valid until %s",
                      doctor->config->node.name,
                      format_date(seconds_of(X509_get0_notAfter(own))).text);
    check_key(doctor, own);
}
