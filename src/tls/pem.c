#include "tls/pem.h"
#include <errno.h>
#include <openssl/err.h>

void pem_close(BIO **bio) {
    BIO_free(*bio);
}

BIO *pem_open(const Buffer *pem) {
    return BIO_new_mem_buf(pem->size ? (const void *)pem->data : "", (int)pem->size);
}

int pem_refuse(Fault *fault, const char *what, const char *path, const char *problem) {
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    fault_set(fault, CAUSE_BAD_CERTIFICATE, "the %s %s %s%s%s", what, path, problem,
              reason ? ": " : "", reason ? reason : "");
    ERR_clear_error();
    return -EINVAL;
}

bool pem_reached_end(void) {
    if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE)
        return false;
    ERR_clear_error();
    return true;
}

int pem_no_password(UNUSED char *password, UNUSED int size, UNUSED int writing, // NOLINT
                    UNUSED void *argument) {
    return -1;
}

Certificates *pem_read_certificates(const Buffer *pem) {
    CLEANUP(pem_close) BIO *bio = pem_open(pem);
    Certificates *all = sk_X509_new_null();
    for (X509 *one; bio && all && (one = PEM_read_bio_X509(bio, NULL, pem_no_password, NULL));) {
        if (!sk_X509_push(all, one)) {
            X509_free(one);
            break;
        }
    }
    if (pem_reached_end() && sk_X509_num(all) > 0)
        return all;
    certificates_free(&all);
    return NULL;
}

EVP_PKEY *pem_read_key(const Buffer *pem) {
    CLEANUP(pem_close) BIO *bio = pem_open(pem);
    return bio ? PEM_read_bio_PrivateKey(bio, NULL, pem_no_password, NULL) : NULL;
}
