#include "cli/pki/authority.h"
#include "base/file.h"
#include "base/log.h"
#include "base/text.h"
#include "tls/pem.h"
#include <errno.h>
#include <fcntl.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <string.h>
#include <sys/file.h>

enum {
    LEDGER_MAX_SIZE = 256 << 20
};

/* A path that had to be cut is longer than the kernel takes, so it names no other file. */
PkiPath pki_path(const char *folder, const char *name, const char *ending) {
    PkiPath path;
    const size_t length = strlen(folder);
    snprintf(path.text, sizeof path.text, "%s%s%s.%s", folder,
             length && folder[length - 1] == '/' ? "" : "/", name, ending);
    return path;
}

static bool is_there(const PkiPath *path) {
    return faccessat(AT_FDCWD, path->text, F_OK, AT_SYMLINK_NOFOLLOW) == 0;
}

static bool fail(const char *action, const PkiPath *path, const char *reason) {
    log_error("cannot %s %s: %s", action, path->text,
              reason ?: ERR_reason_error_string(ERR_peek_last_error()) ?: "OpenSSL failed");
    return false;
}

static void report(const char *verb, const PkiPath *path, const char *note) {
    char shown[4 * sizeof path->text];
    printf("%s %s%s\n", verb, text_escape(shown, sizeof shown, path->text, strlen(path->text)),
           note);
}

/* Needs bundle_deinit, also after a failure. */
static bool load(const PkiPath *path, Bundle *bundle) {
    *bundle = (Bundle){0};
    CLEANUP(pem_wipe) Buffer bytes = {0};
    const int r =
        file_read(path->text, LEDGER_MAX_SIZE, &bytes) ?: bundle_read(bundle, &bytes, NULL);
    if (r < 0)
        return fail("read", path, strerror(-r));
    return !bundle->lost_certificate || fail("read", path, "it holds a damaged certificate");
}

/* OpenSSL asks on the terminal for a passphrase. */
static bool load_key(const PkiPath *path, EVP_PKEY **key) {
    AUTO_BIO BIO *file = BIO_new_file(path->text, "r");
    if (!file)
        return fail("read", path, strerror(errno));
    return PEM_read_bio_PrivateKey(file, key, NULL, NULL) ||
           fail("read", path, "expected a private key in PEM form");
}

/* While a cluster changes its CA, ca.crt and revoked.crl hold the other one's part too. */
static bool load_ca(Pki *pki, const PkiPath *cert, const PkiPath *key) {
    CLEANUP(bundle_deinit) Bundle bundle;
    if (!load(cert, &bundle))
        return false;
    if (sk_X509_num(bundle.certificates) == 0)
        return fail("read", cert, "expected a certificate");
    if (!load_key(key, &pki->ca.key))
        return false;
    for (int i = 0; !pki->ca.cert && i < sk_X509_num(bundle.certificates); i++)
        if (X509_check_private_key(sk_X509_value(bundle.certificates, i), pki->ca.key) == 1)
            pki->ca.cert = sk_X509_delete(bundle.certificates, i);
    return pki->ca.cert || fail("use", key, "it is not the key of ca.crt");
}

static bool load_crl(Pki *pki, const PkiPath *path) {
    if (!load(path, &pki->crl_file))
        return false;
    for (int i = 0; !pki->revoked && i < sk_X509_CRL_num(pki->crl_file.lists); i++)
        if (X509_CRL_verify(sk_X509_CRL_value(pki->crl_file.lists, i), pki->ca.key) == 1)
            pki->revoked = sk_X509_CRL_delete(pki->crl_file.lists, i);
    return (pki->revoked && !pki->crl_file.lost_list) ||
           fail("read", path, "expected a revocation list of this CA, and no damaged one");
}

static bool store(const PkiPath *path, BIO *pem, bool filled, mode_t permissions, FileMode mode) {
    if (!filled)
        return fail("make", path, NULL);
    char *bytes = NULL;
    const long size = BIO_get_mem_data(pem, &bytes);
    /* A symbolic link may be how the nodes find the file. */
    AUTO_FREE char *target = realpath(path->text, NULL);
    const int r = file_write(target ?: path->text, bytes, (size_t)size, permissions, mode);
    return r == 0 || fail("write", path, strerror(-r));
}

static bool store_key(const PkiPath *path, EVP_PKEY *key, FileMode mode) {
    AUTO_BIO BIO *pem = BIO_new(BIO_s_secmem());
    const bool filled = pem && key && PEM_write_bio_PrivateKey(pem, key, NULL, NULL, 0, NULL, NULL);
    if (!store(path, pem, filled, 0600, mode))
        return false;
    report("wrote", path, "");
    return true;
}

static bool store_cert(const PkiPath *path, X509 *cert, FileMode mode) {
    const char *verb = is_there(path) ? "renewed" : "wrote";
    AUTO_BIO BIO *pem = BIO_new(BIO_s_mem());
    struct tm end;
    const bool filled = pem && cert && ASN1_TIME_to_tm(X509_get0_notAfter(cert), &end) &&
                        PEM_write_bio_X509(pem, cert);
    if (!store(path, pem, filled, 0644, mode))
        return false;
    char note[64];
    strftime(note, sizeof note, ", valid until %Y-%m-%d", &end);
    report(verb, path, note);
    return true;
}

static bool store_crl(const Pki *pki, FileMode mode) {
    const PkiPath path = pki_path(pki->folder, PKI_REVOKED, "crl");
    AUTO_BIO BIO *pem = BIO_new(BIO_s_mem());
    bool filled = pem && pki->revoked && x509_sign_crl(&pki->ca, pki->revoked) &&
                  PEM_write_bio_X509_CRL(pem, pki->revoked);
    for (int i = 0; filled && i < sk_X509_CRL_num(pki->crl_file.lists); i++)
        filled = PEM_write_bio_X509_CRL(pem, sk_X509_CRL_value(pki->crl_file.lists, i));
    if (!store(&path, pem, filled, 0644, mode))
        return false;
    report("wrote", &path, "");
    return true;
}

bool pki_exists(const char *folder, const char *name) {
    const PkiPath path = pki_path(folder, name, "crt");
    return is_there(&path);
}

bool pki_create(const char *folder, int days) {
    const PkiPath paths[] = {pki_path(folder, PKI_CA, "crt"), pki_path(folder, PKI_CA, "key"),
                             pki_path(folder, PKI_REVOKED, "crl")};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++)
        if (is_there(&paths[i]))
            return fail("write", &paths[i], "it already exists, and a CA is never overwritten");
    const int r = file_make_folders(folder);
    if (r < 0)
        return fail("make the folder for", &paths[0], strerror(-r));

    AUTO_KEY EVP_PKEY *key = x509_make_key();
    AUTO_CERT X509 *cert = key ? x509_make_ca(key, days) : NULL;
    AUTO_CRL X509_CRL *crl = X509_CRL_new();
    if (!store_key(&paths[1], key, FILE_NEW))
        return false;
    if (!store_cert(&paths[0], cert, FILE_NEW)) {
        unlink(paths[1].text);
        return false;
    }
    return store_crl(&(Pki){.folder = folder, .ca = {cert, key}, .revoked = crl}, FILE_NEW);
}

bool pki_open(Pki *pki, const char *folder) {
    *pki = (Pki){.folder = folder, .lock_fd = -1};
    const PkiPath cert = pki_path(folder, PKI_CA, "crt");
    const PkiPath key = pki_path(folder, PKI_CA, "key");
    const PkiPath crl = pki_path(folder, PKI_REVOKED, "crl");
    if (access(cert.text, F_OK) < 0 && errno == ENOENT)
        return fail("read", &cert, "there is no CA; make one with bindermesh cert init");
    /* The key is the one file that is never replaced and that others cannot open. */
    pki->lock_fd = open(key.text, O_RDONLY | O_CLOEXEC);
    if (pki->lock_fd >= 0)
        flock(pki->lock_fd, LOCK_EX);
    if (!load_ca(pki, &cert, &key))
        return false;
    if (is_there(&crl))
        return load_crl(pki, &crl);
    pki->revoked = X509_CRL_new();
    return pki->revoked || fail("make", &crl, NULL);
}

void pki_close(Pki *pki) {
    bundle_deinit(&pki->crl_file);
    X509_CRL_free(pki->revoked);
    X509_free(pki->ca.cert);
    EVP_PKEY_free(pki->ca.key);
    fd_close(&pki->lock_fd);
}

const char *pki_check_name(const char *node) {
    if (!config_is_node_name(node))
        return CONFIG_NAME_CHOICES;
    if (strcasecmp(node, PKI_CA) == 0)
        return "a name other than that of the CA's own files";
    return strlen(node) + strlen(".crt") > NAME_MAX ? "a name short enough for a file" : NULL;
}

static bool record(const Pki *pki, X509 *cert) {
    const PkiPath path = pki_path(pki->folder, PKI_LEDGER, "pem");
    CLEANUP(buffer_deinit) Buffer old = {0};
    const int r = file_read(path.text, LEDGER_MAX_SIZE, &old);
    if (r < 0 && r != -ENOENT)
        return fail("read", &path, strerror(-r));
    AUTO_BIO BIO *pem = BIO_new(BIO_s_mem());
    const bool filled = pem && cert &&
                        (old.size == 0 || BIO_write(pem, old.data, (int)old.size) > 0) &&
                        PEM_write_bio_X509(pem, cert);
    return store(&path, pem, filled, 0644, FILE_REPLACE);
}

/* Adds the file's certificates that this CA issued for the node. A missing file has none. */
static bool collect_from(const Pki *pki, const PkiPath *path, const char *node,
                         Certificates *certs) {
    if (!is_there(path))
        return true;
    CLEANUP(bundle_deinit) Bundle bundle;
    if (!load(path, &bundle))
        return false;
    for (int i = 0; i < sk_X509_num(bundle.certificates); i++) {
        X509 *cert = sk_X509_value(bundle.certificates, i);
        if (certificate_names(cert, node) && X509_verify(cert, pki->ca.key) == 1 &&
            !X509_add_cert(certs, cert, X509_ADD_FLAG_UP_REF))
            return fail("read", path, strerror(ENOMEM));
    }
    return true;
}

bool pki_has_issued_file(const Pki *pki, const char *path, const char *node) {
    PkiPath file;
    snprintf(file.text, sizeof file.text, "%s", path);
    CLEANUP(certificates_free) Certificates *certs = sk_X509_new_null();
    return collect_from(pki, &file, node, certs) && sk_X509_num(certs) > 0;
}

static bool collect(const Pki *pki, const char *node, Certificates **certs) {
    const PkiPath ledger = pki_path(pki->folder, PKI_LEDGER, "pem");
    const PkiPath current = pki_path(pki->folder, node, "crt");
    *certs = sk_X509_new_null();
    return collect_from(pki, &ledger, node, *certs) && collect_from(pki, &current, node, *certs);
}

static bool key_was_revoked(const Pki *pki, const Certificates *certs, const EVP_PKEY *key) {
    for (int i = 0; i < sk_X509_num(certs); i++) {
        X509 *cert = sk_X509_value(certs, i);
        if (x509_is_revoked(pki->revoked, cert) && EVP_PKEY_eq(X509_get0_pubkey(cert), key) == 1)
            return true;
    }
    return false;
}

static bool obtain_key(const Pki *pki, const char *node, const Certificates *earlier,
                       EVP_PKEY **key) {
    const PkiPath path = pki_path(pki->folder, node, "key");
    if (is_there(&path)) {
        if (!load_key(&path, key))
            return false;
        if (!key_was_revoked(pki, earlier, *key))
            return true;
    }
    EVP_PKEY_free(*key);
    *key = x509_make_key();
    return store_key(&path, *key, FILE_REPLACE);
}

/* One that other tools made is not in the ledger yet, and must not be lost by its renewal. */
static bool record_current(const Pki *pki, const PkiPath *path, const char *node,
                           const Certificates *earlier) {
    CLEANUP(bundle_deinit) Bundle bundle = {0};
    if (!is_there(path))
        return true;
    if (!load(path, &bundle))
        return false;
    if (bundle.key || bundle.is_locked)
        return fail("renew", path, "it holds a key too, which would be lost");
    certificates_put_own_first(bundle.certificates, node, NULL);
    X509 *current = sk_X509_value(bundle.certificates, 0);
    if (!current)
        return fail("read", path, "expected a certificate");
    int copies = 0;
    for (int i = 0; i < sk_X509_num(earlier); i++)
        copies += X509_cmp(sk_X509_value(earlier, i), current) == 0;
    return copies > 1 || record(pki, current);
}

bool pki_issue(Pki *pki, const char *node, int days) {
    const PkiPath path = pki_path(pki->folder, node, "crt");
    if (X509_cmp_current_time(X509_get0_notAfter(pki->ca.cert)) <= 0)
        return fail("make", &path, "the CA has expired");
    CLEANUP(certificates_free) Certificates *earlier = NULL;
    AUTO_KEY EVP_PKEY *key = NULL;
    if (!collect(pki, node, &earlier) || !record_current(pki, &path, node, earlier) ||
        !obtain_key(pki, node, earlier, &key))
        return false;
    AUTO_CERT X509 *cert = x509_make_node(&pki->ca, node, key, days);
    return record(pki, cert) && store_cert(&path, cert, FILE_REPLACE);
}

static bool revoke_node(Pki *pki, const char *node) {
    const PkiPath path = pki_path(pki->folder, node, "crt");
    CLEANUP(certificates_free) Certificates *certs = NULL;
    if (!collect(pki, node, &certs))
        return false;
    if (sk_X509_num(certs) <= 0)
        return fail("revoke", &path, "this CA has issued no certificate for that node");
    for (int i = 0; i < sk_X509_num(certs); i++) {
        X509 *cert = sk_X509_value(certs, i);
        if (!x509_is_revoked(pki->revoked, cert) && !x509_revoke(pki->revoked, cert))
            return fail("revoke", &path, NULL);
    }
    return true;
}

bool pki_has_issued(const Pki *pki, const char *node) {
    CLEANUP(certificates_free) Certificates *certs = NULL;
    return !collect(pki, node, &certs) || sk_X509_num(certs) > 0;
}

bool pki_ensure_crl(Pki *pki) {
    const PkiPath path = pki_path(pki->folder, PKI_REVOKED, "crl");
    return is_there(&path) || store_crl(pki, FILE_NEW);
}

bool pki_revoke(Pki *pki, char *const *nodes, int count) {
    for (int i = 0; i < count; i++)
        if (!revoke_node(pki, nodes[i]))
            return false;
    return store_crl(pki, FILE_REPLACE);
}
