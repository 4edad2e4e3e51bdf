/* The doctor's findings on the files in [tls]. They are judged by the code that the bridge uses. */
#include "base/file.h"
#include "cli/common/format.h"
#include "cli/doctor/doctor.h"
#include "tls/bundle.h"
#include "tls/self-check.h"
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

#define CURE_RENEW "issue a new one with `bindermesh cert issue`, and run `bindermesh reload`"

enum {
    DAY = 24 * 3600,
    WARNING_DAYS = 30,
};

static bool read_file(Doctor *doctor, const char *path, Buffer *bytes) {
    const int r = file_read(path, TLS_FILE_MAX_SIZE, bytes);
    if (r < 0)
        doctor_report(doctor,
                      r == -EACCES
                          ? finding_warning("certificate", path, "no_permission",
                                            "run as a user who may read it, to have it checked")
                          : finding_fault("certificate", path, "missing_file",
                                          "copy it here from the CA's folder, or correct [tls]"),
                      "%s", strerror(-r));
    return r == 0;
}

/* Most users may read neither the key nor its passphrase, and are not told so. */
static bool is_private(const char *path) {
    return path && access(path, R_OK) < 0 && errno == EACCES;
}

static Certificates *read_chain(Doctor *doctor, Settings *files, TlsFile file) {
    const char *path = tls_file_path(files->config, file);
    if (!read_file(doctor, path, &files->tls[file]))
        return NULL;
    Fault fault;
    Certificates *chain = bundle_load_certificates(files, file, &fault);
    if (!chain)
        doctor_report(doctor,
                      is_private(files->config->tls.passphrase_file)
                          ? finding_warning("certificate", path, "no_permission",
                                            "run as a user who may read the passphrase")
                          : finding_fault("certificate", path, "bad_certificate", "correct [tls]"),
                      "%s", fault.message);
    return chain;
}

static void check_dates(Doctor *doctor, const char *path, const X509 *certificate) {
    const int64_t from = certificate_time(X509_get0_notBefore(certificate));
    const int64_t until = certificate_time(X509_get0_notAfter(certificate));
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

static void check_revocation_lists(Doctor *doctor, Settings *files, Trust *trust) {
    const char *path = files->config->tls.crl;
    if (!path || !read_file(doctor, path, &files->tls[TLS_FILE_CRL]))
        return;
    const char *cure = "copy each issuer's current list here, and reload the node";
    const Finding bad = finding_fault("certificate", path, "bad_crl", cure);
    const Revocations *revocations = &trust->revocations;
    Fault fault;
    if (trust_load_revocations(trust, files, &fault) < 0)
        doctor_report(doctor, bad, "%s", fault.message);
    else if (revocations->useless.cause != CAUSE_NONE)
        doctor_report(doctor, bad, "%s", revocations->useless.message);
    else if (revocations->warning.cause != CAUSE_NONE)
        doctor_report(doctor, finding_warning("certificate", path, "doubtful_crl", cure), "%s",
                      revocations->warning.message);
}

static void check_trust(Doctor *doctor, Settings *files, Certificates *chain, bool is_in_date) {
    const TlsConfig *tls = &files->config->tls;
    CLEANUP(trust_deinit) Trust trust;
    Fault fault;
    if (trust_init(&trust, files, chain, &fault) == 0) {
        check_revocation_lists(doctor, files, &trust);
        if (trust_verify_own(&trust, chain, files->config, &fault))
            return;
    }
    Finding finding = finding_fault("certificate", tls->cert, cause_name(fault.cause), CURE_RENEW);
    if (fault.cause == CAUSE_REVOKED) {
        doctor_report(doctor, finding, "it is revoked in %s: %s", tls->crl, fault.message);
    } else if (fault.cause == CAUSE_WRONG_CA) {
        finding.cure = "issue all nodes' certificates from one CA, and put any intermediate ones "
                       "in the node's file";
        doctor_report(doctor, finding, "wrong CA: it is not signed by the CA in %s", tls->ca);
    } else if (fault.cause != CAUSE_CERTIFICATE_DATES || is_in_date) {
        doctor_report(doctor, finding, "%s", fault.message);
    }
}

static void check_name(Doctor *doctor, const X509 *certificate) {
    const char *name = doctor->config->node.name;
    if (!certificate_names(certificate, name))
        doctor_report(doctor,
                      finding_fault("certificate", doctor->config->tls.cert, "wrong_name",
                                    "use the certificate that was issued for this node, or correct "
                                    "the node's name"),
                      "wrong name: it does not name the node %s in a subjectAltName", name);
}

static void check_key(Doctor *doctor, Settings *files, const X509 *certificate) {
    const char *path = files->config->tls.key;
    struct stat status;
    if (stat(path, &status) == 0 && (status.st_mode & S_IROTH))
        doctor_report(doctor,
                      finding_fault("key", path, "key_readable",
                                    "chmod 600 it; if others have had access, revoke and reissue"),
                      "it is readable by others (mode %04o), who could pose as this node",
                      status.st_mode & 07777);
    if (is_private(path) || is_private(files->config->tls.passphrase_file) ||
        !read_file(doctor, path, &files->tls[TLS_FILE_KEY]) || !certificate)
        return;
    Fault fault;
    EVP_PKEY *key = bundle_load_key(files, &fault);
    if (key)
        fault_set(&fault, CAUSE_BAD_CERTIFICATE, "it is not the key of %s",
                  files->config->tls.cert);
    const bool matches = key && X509_check_private_key(certificate, key) == 1;
    EVP_PKEY_free(key);
    CLEANUP(credentials_deinit) Credentials credentials = {0};
    if (!matches)
        doctor_report(doctor,
                      finding_fault("key", path, "wrong_key",
                                    "use the key that was made with the certificate"),
                      "%s", fault.message);
    else if (certificate_names(certificate, files->config->node.name) &&
             (credentials_load_identity(&credentials, files, &fault) < 0 ||
              !self_check_key(&credentials, files->config, &fault)))
        doctor_report(doctor,
                      finding_fault("key", path, "unusable_key",
                                    "make a new key, and a new certificate for it"),
                      "%s", fault.message);
}

void doctor_check_certificates(Doctor *doctor) {
    if (!doctor->config || !doctor->config->tls.cert)
        return;
    const TlsConfig *tls = &doctor->config->tls;
    Settings files = {.config = (Config *)doctor->config};
    const unsigned faults_before = doctor->n_faults;
    if (tls->passphrase_file && !is_private(tls->passphrase_file))
        read_file(doctor, tls->passphrase_file, &files.tls[TLS_FILE_PASSPHRASE]);
    CLEANUP(certificates_free)
    Certificates *authorities = read_chain(doctor, &files, TLS_FILE_CA);
    CLEANUP(certificates_free)
    Certificates *chain = read_chain(doctor, &files, TLS_FILE_CERT);
    certificates_put_own_first(chain, doctor->config->node.name, NULL);
    const X509 *own = chain ? sk_X509_value(chain, 0) : NULL;
    if (own)
        check_name(doctor, own);
    const unsigned faults_before_dates = doctor->n_faults;
    for (int i = 0; i < sk_X509_num(chain); i++)
        check_dates(doctor, tls->cert, sk_X509_value(chain, i));
    /* In a bundle, a CA that has run out may be one that nobody uses. */
    if (sk_X509_num(authorities) == 1)
        check_dates(doctor, tls->ca, sk_X509_value(authorities, 0));
    if (own && authorities)
        check_trust(doctor, &files, chain, doctor->n_faults == faults_before_dates);
    if (own && authorities && doctor->n_faults == faults_before)
        doctor_report(doctor, (Finding){.check = "certificate", .subject = tls->cert},
                      "it names %s, is signed by the CA, and is valid until %s",
                      doctor->config->node.name,
                      format_date(certificate_time(X509_get0_notAfter(own))).text);
    check_key(doctor, &files, own);
    files.config = NULL;
    settings_deinit(&files);
}
