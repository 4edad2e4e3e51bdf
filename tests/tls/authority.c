#include "tls/authority.h"
#include "lib/testing.h"
#include <openssl/pem.h>
#include <openssl/rsa.h>
#include <openssl/x509v3.h>

static void extend(X509 *certificate, int nid, const char *value) {
    if (!value)
        return;
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, NULL, nid, value);
    assert_true(extension && X509_add_ext(certificate, extension, -1));
    X509_EXTENSION_free(extension);
}

Identity identity_issue(const Identity *issuer, Request request) {
    static long serial;
    const Identity made = {X509_new(),
                           request.rsa_bits ? EVP_RSA_gen(request.rsa_bits) : EVP_EC_gen("P-256")};
    X509 *certificate = made.certificate;
    if (!issuer)
        issuer = &made;
    X509_set_version(certificate, X509_VERSION_3);
    ASN1_INTEGER_set(X509_get_serialNumber(certificate), ++serial);
    X509_gmtime_adj(X509_getm_notBefore(certificate), request.start_seconds ?: -3600);
    X509_gmtime_adj(X509_getm_notAfter(certificate), request.end_seconds ?: 86400);
    X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "CN", MBSTRING_ASC,
                               (const uint8_t *)request.subject, -1, -1, 0);
    X509_set_issuer_name(certificate, X509_get_subject_name(issuer->certificate));
    X509_set_pubkey(certificate, made.key);
    extend(certificate, NID_basic_constraints, request.is_authority ? "critical,CA:TRUE" : NULL);
    extend(certificate, NID_subject_alt_name, request.names);
    extend(certificate, NID_ext_key_usage, request.purpose);
    assert_true(X509_sign(certificate, issuer->key, EVP_sha256()) > 0);
    return made;
}

void identity_deinit(Identity *identity) {
    X509_free(identity->certificate);
    EVP_PKEY_free(identity->key);
}

/* Takes `bio`. */
static void put(BIO *bio, int written, Buffer *pem) {
    char *bytes;
    const long size = BIO_get_mem_data(bio, &bytes);
    assert_true(written && buffer_append(pem, bytes, (size_t)size) == 0);
    BIO_free(bio);
}

void identity_put_certificate(const Identity *identity, Buffer *pem) {
    BIO *bio = BIO_new(BIO_s_mem());
    put(bio, PEM_write_bio_X509(bio, identity->certificate), pem);
}

void identity_put_key(const Identity *identity, Buffer *pem) {
    BIO *bio = BIO_new(BIO_s_mem());
    put(bio, PEM_write_bio_PrivateKey(bio, identity->key, NULL, NULL, 0, NULL, NULL), pem);
}

void identity_put_crl(const Identity *issuer, const Identity *revoked, long next_update_seconds,
                      Buffer *pem) {
    X509_CRL *crl = X509_CRL_new();
    ASN1_TIME *time = X509_gmtime_adj(NULL, -7200);
    X509_CRL_set_issuer_name(crl, X509_get_subject_name(issuer->certificate));
    X509_CRL_set1_lastUpdate(crl, time);
    if (revoked) {
        X509_REVOKED *entry = X509_REVOKED_new();
        X509_REVOKED_set_serialNumber(entry, X509_get_serialNumber(revoked->certificate));
        X509_REVOKED_set_revocationDate(entry, time);
        X509_CRL_add0_revoked(crl, entry);
    }
    X509_CRL_set1_nextUpdate(crl, X509_gmtime_adj(time, next_update_seconds));
    assert_true(X509_CRL_sign(crl, issuer->key, EVP_sha256()) > 0);
    BIO *bio = BIO_new(BIO_s_mem());
    put(bio, PEM_write_bio_X509_CRL(bio, crl), pem);
    ASN1_TIME_free(time);
    X509_CRL_free(crl);
}
