/* Any file can be read, and the certificates that are found in it are found again in their PEM. */
#include "tls/bundle.h"
#include <openssl/pem.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_again(const Certificates *certificates) {
    AUTO_BIO BIO *pem = BIO_new(BIO_s_mem());
    int count = 0;
    for (int i = 0; i < sk_X509_num(certificates); i++)
        count += PEM_write_bio_X509(pem, sk_X509_value(certificates, i));
    char *text = NULL;
    const size_t size = (size_t)BIO_get_mem_data(pem, &text);
    CLEANUP(bundle_deinit) Bundle again;
    if (bundle_read(&again, &(Buffer){.data = (uint8_t *)text, .size = size}, NULL) < 0 ||
        again.lost_certificate || sk_X509_num(again.certificates) != count)
        abort();
}

/* The input's first 16 bytes are also the passphrase file. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    const Buffer file = {.data = (uint8_t *)data, .size = size};
    CLEANUP(bundle_deinit) Bundle bundle;
    if (bundle_read(&bundle, &file, &(Buffer){.data = file.data, .size = MIN(size, 16U)}) < 0)
        abort();
    check_again(bundle.certificates);
    certificates_put_own_first(bundle.certificates, "alpha", bundle.key);
    char label[CERTIFICATE_LABEL_SIZE];
    for (int i = 0; i < sk_X509_num(bundle.certificates); i++)
        certificate_label(sk_X509_value(bundle.certificates, i), label, sizeof label);
    return 0;
}
