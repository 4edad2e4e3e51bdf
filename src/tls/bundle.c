#include "tls/bundle.h"
#include "config/parser.h"
#include "tls/pem.h"
#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/pkcs12.h>
#include <openssl/provider.h>
#include <string.h>

typedef struct Reader {
    Bundle *bundle;
    char *passphrase; /* empty if none was given */
} Reader;

/* Takes one object of its kind from the start of the bytes, and moves `*der` past it. */
typedef bool DerDecoder(const Reader *reader, const uint8_t **der, long size);

static void keep_key(Bundle *bundle, EVP_PKEY *key) {
    if (!bundle->key) {
        bundle->key = key;
        return;
    }
    bundle->has_other_key |= key && EVP_PKEY_eq(bundle->key, key) != 1;
    EVP_PKEY_free(key);
}

static void keep_certificate(Bundle *bundle, X509 *certificate) {
    bundle->lost_certificate |=
        X509_add_cert(bundle->certificates, certificate, X509_ADD_FLAG_UP_REF) != 1;
}

static void keep_list(Bundle *bundle, X509_CRL *list) {
    if (sk_X509_CRL_push(bundle->lists, list) > 0)
        X509_CRL_up_ref(list);
    else
        bundle->lost_list = true;
}

static bool decode_certificate(const Reader *reader, const uint8_t **der, long size) {
    X509 *certificate = d2i_X509(NULL, der, size);
    if (!certificate)
        return false;
    keep_certificate(reader->bundle, certificate);
    X509_free(certificate);
    return true;
}

static bool decode_list(const Reader *reader, const uint8_t **der, long size) {
    X509_CRL *list = d2i_X509_CRL(NULL, der, size);
    if (!list)
        return false;
    keep_list(reader->bundle, list);
    X509_CRL_free(list);
    return true;
}

static bool decode_pkcs7(const Reader *reader, const uint8_t **der, long size) {
    PKCS7 *message = d2i_PKCS7(NULL, der, size);
    const PKCS7_SIGNED *parts = message && PKCS7_type_is_signed(message) ? message->d.sign : NULL;
    for (int i = 0; parts && i < sk_X509_num(parts->cert); i++)
        keep_certificate(reader->bundle, sk_X509_value(parts->cert, i));
    for (int i = 0; parts && i < sk_X509_CRL_num(parts->crl); i++)
        keep_list(reader->bundle, sk_X509_CRL_value(parts->crl, i));
    const bool found = parts != NULL;
    PKCS7_free(message);
    return found;
}

static bool open_pkcs12(Bundle *bundle, PKCS12 *store, bool has_mac, const char *passphrase) {
    EVP_PKEY *key = NULL;
    X509 *own = NULL;
    CLEANUP(certificates_free) Certificates *others = NULL;
    /* OpenSSL 3.0 takes a missing MAC for a wrong passphrase. */
    if (!has_mac)
        PKCS12_set_mac(store, passphrase, -1, NULL, 0, 1, EVP_sha256());
    if (PKCS12_parse(store, passphrase, &key, &own, &others) != 1)
        return false;
    keep_key(bundle, key);
    if (own)
        keep_certificate(bundle, own);
    X509_free(own);
    for (int i = 0; i < sk_X509_num(others); i++)
        keep_certificate(bundle, sk_X509_value(others, i));
    return true;
}

static bool decode_pkcs12(const Reader *reader, const uint8_t **der, long size) {
    PKCS12 *store = d2i_PKCS12(NULL, der, size);
    if (!store)
        return false;
    Bundle *bundle = reader->bundle;
    bundle->is_pkcs12 = true;
    const bool has_mac = PKCS12_mac_present(store);
    bundle->is_locked |= !open_pkcs12(bundle, store, has_mac, reader->passphrase) &&
                         !open_pkcs12(bundle, store, has_mac, "");
    PKCS12_free(store);
    return true;
}

static bool decode_encrypted_key(const Reader *reader, const uint8_t **der, long size) {
    X509_SIG *sealed = d2i_X509_SIG(NULL, der, size);
    if (!sealed)
        return false;
    PKCS8_PRIV_KEY_INFO *opened = PKCS8_decrypt(sealed, reader->passphrase, -1);
    if (opened)
        keep_key(reader->bundle, EVP_PKCS82PKEY(opened));
    else
        reader->bundle->is_locked = true;
    PKCS8_PRIV_KEY_INFO_free(opened);
    X509_SIG_free(sealed);
    return true;
}

static bool decode_key(const Reader *reader, const uint8_t **der, long size) {
    EVP_PKEY *key = d2i_AutoPrivateKey(NULL, der, size);
    if (!key)
        return false;
    keep_key(reader->bundle, key);
    return true;
}

static bool decode_any(const Reader *reader, const uint8_t **der, long size) {
    static DerDecoder *const decoders[] = {decode_certificate, decode_list,          decode_pkcs7,
                                           decode_pkcs12,      decode_encrypted_key, decode_key};
    for (size_t i = 0; i < ARRAY_SIZE(decoders); i++) {
        const uint8_t *next = *der;
        if (decoders[i](reader, &next, size) && next > *der) {
            *der = next;
            return true;
        }
    }
    return false;
}

/* Without this OpenSSL would ask on the terminal. */
static int give_passphrase(char *out, int size, UNUSED int writing, void *passphrase) {
    const size_t length = strlen(passphrase);
    if (length >= (size_t)size)
        return -1;
    memcpy(out, passphrase, length + 1);
    return (int)length;
}

static bool decode_block(const Reader *reader, const PemBlock *block) {
    BIO *bio = block->text.size ? BIO_new_mem_buf(block->text.data, (int)block->text.size) : NULL;
    uint8_t *der = NULL;
    long size = 0;
    const bool is_open = bio && PEM_bytes_read_bio(&der, &size, NULL, block->label, bio,
                                                   give_passphrase, reader->passphrase) == 1;
    const bool is_whole = is_open && decode_any(reader, &(const uint8_t *){der}, size);
    OPENSSL_clear_free(der, (size_t)size);
    BIO_free(bio);
    if (!is_whole && bio && strstr((const char *)block->text.data, "Proc-Type:"))
        reader->bundle->is_locked = true;
    return is_whole;
}

static void read_block(const Reader *reader, const PemBlock *block) {
    const char *label = block->label;
    const bool is_container = strstr(label, "PKCS");
    const bool is_certificate = strstr(label, "CERTIFICATE") && !strstr(label, "REQUEST");
    const bool is_list = strstr(label, "CRL");
    const bool is_wanted =
        is_container || is_certificate || is_list || strstr(label, "PRIVATE KEY");
    if (!is_wanted || decode_block(reader, block))
        return;
    /* Spoiling its first line is a common way to take a certificate out of use. */
    reader->bundle->lost_certificate |= (is_certificate || is_container) && block->has_begin;
    reader->bundle->lost_list |= is_list || is_container;
}

static int read_pem(const Reader *reader, const Buffer *file) {
    CLEANUP(pem_wipe) Buffer text = {0};
    if (pem_narrow(&text, file) < 0)
        return -ENOMEM;
    reader->bundle->lost_list |= pem_has_binary(file);
    PemBlock block = {0};
    const char *cursor = (const char *)text.data;
    int r = 0;
    while ((r = pem_next_block(&cursor, &block)) > 0)
        read_block(reader, &block);
    pem_wipe(&block.text);
    return r;
}

/* Gives false if the file does not begin as DER. */
static bool read_der(const Reader *reader, const Buffer *file) {
    const uint8_t *at = file->data;
    const uint8_t *end = at + file->size;
    while (at < end && *at == (V_ASN1_CONSTRUCTED | V_ASN1_SEQUENCE) &&
           decode_any(reader, &at, end - at))
        continue;
    if (at == file->data)
        return false;
    while (at < end && strchr(" \r\n", *at))
        at++;
    if (at < end)
        reader->bundle->lost_certificate = reader->bundle->lost_list = true;
    return true;
}

static int read_passphrase(Buffer *line, const Buffer *file) {
    ConfigError error;
    Parser parser = {.error = &error, .file.shown_path = ""};
    list_init(&parser.sections);
    CLEANUP(pem_wipe) Buffer text = {0};
    const bool is_wide = decode_wide_encoding(file->data, file->size) &&
                         decode_text(&parser, file->data, file->size, &text) == 0;
    if (pem_narrow(line, is_wide ? &text : file) < 0)
        return -ENOMEM;
    line->data[strcspn((char *)line->data, "\r\n")] = '\0';
    return 0;
}

static int read_file(Bundle *bundle, const Buffer *file, const Buffer *passphrase) {
    *bundle = (Bundle){.certificates = sk_X509_new_null(), .lists = sk_X509_CRL_new_null()};
    CLEANUP(pem_wipe) Buffer line = {0};
    if (!bundle->certificates || !bundle->lists ||
        read_passphrase(&line, passphrase ?: &(Buffer){0}) < 0)
        return -ENOMEM;
    const Reader reader = {bundle, (char *)line.data};
    return file->size == 0 || read_der(&reader, file) ? 0 : read_pem(&reader, file);
}

int bundle_read(Bundle *bundle, const Buffer *file, const Buffer *passphrase) {
    int r = read_file(bundle, file, passphrase);
    /* Windows and older tools encrypt with RC2 or DES, which only this provider has. */
    OSSL_PROVIDER *legacy = bundle->is_locked ? OSSL_PROVIDER_try_load(NULL, "legacy", true) : NULL;
    if (legacy) {
        bundle_deinit(bundle);
        r = read_file(bundle, file, passphrase);
        OSSL_PROVIDER_unload(legacy);
    }
    ERR_clear_error();
    return r;
}

void bundle_deinit(Bundle *bundle) {
    certificates_free(&bundle->certificates);
    sk_X509_CRL_pop_free(bundle->lists, X509_CRL_free);
    EVP_PKEY_free(bundle->key);
    *bundle = (Bundle){0};
}

int bundle_refuse(Fault *fault, const char *what, const char *path, const char *problem) {
    const char *reason = ERR_reason_error_string(ERR_peek_last_error());
    fault_set(fault, CAUSE_BAD_CERTIFICATE, "the %s %s %s%s%s", what, path, problem,
              reason ? ": " : "", reason ? reason : "");
    ERR_clear_error();
    return -EINVAL;
}

static void refuse_locked(Fault *fault, const Bundle *bundle, const TlsConfig *paths,
                          const char *path) {
    if (paths->passphrase_file)
        fault_set(fault, CAUSE_BAD_CERTIFICATE, "the passphrase in %s does not open %s",
                  paths->passphrase_file, path);
    else
        fault_set(fault, CAUSE_BAD_CERTIFICATE,
                  "%s has a passphrase; name a file that holds it with passphrase_file in [tls], "
                  "or make a copy without one: openssl %s -in '%s' -out plain.pem",
                  path, bundle->is_pkcs12 ? "pkcs12 -legacy -noenc" : "pkey",
                  strchr(path, '\'') ? "FILE" : path); /* a quote would end the shell's word */
}

Certificates *bundle_load_certificates(const Settings *settings, TlsFile file, Fault *fault) {
    const char *path = tls_file_path(settings->config, file);
    CLEANUP(bundle_deinit) Bundle bundle;
    const int r = bundle_read(&bundle, &settings->tls[file], &settings->tls[TLS_FILE_PASSPHRASE]);
    Certificates *all = bundle.certificates;
    if (r == 0 && sk_X509_num(all) > 0 && !bundle.lost_certificate) {
        bundle.certificates = NULL;
        return all;
    }
    if (bundle.is_locked && bundle.is_pkcs12)
        refuse_locked(fault, &bundle, &settings->config->tls, path);
    else
        bundle_refuse(fault, file == TLS_FILE_CA ? "CA file" : "certificate", path,
                      bundle.lost_certificate
                          ? "holds a damaged certificate"
                          : "holds no certificate in PEM, DER, PKCS#7 or PKCS#12 form");
    return NULL;
}

EVP_PKEY *bundle_load_key(const Settings *settings, Fault *fault) {
    const TlsConfig *paths = &settings->config->tls;
    CLEANUP(bundle_deinit) Bundle bundle;
    bundle_read(&bundle, &settings->tls[TLS_FILE_KEY], &settings->tls[TLS_FILE_PASSPHRASE]);
    EVP_PKEY *key = bundle.key;
    bundle.key = NULL;
    if (!key && bundle.is_locked)
        refuse_locked(fault, &bundle, paths, paths->key);
    else if (!key)
        bundle_refuse(fault, "key", paths->key, "holds no private key in PEM, DER or PKCS#12 form");
    return key;
}
