#include "tls/tls.h"
#include "tls/certificate.h"
#include <errno.h>
#include <openssl/err.h>
#include <string.h>

enum {
    RECORD_OVERHEAD = 32,
};

/*
 * A refused node learns why from the alert alone, so each cause has its own. OpenSSL picks the
 * alert by the verification error.
 */
typedef struct Refusal {
    Cause cause;
    int verify_error;
    int alert;
    const char *message; /* for the side that receives the alert */
} Refusal;

static const Refusal refusals[] = {
    {CAUSE_BAD_CERTIFICATE, X509_V_ERR_INVALID_PURPOSE, SSL_AD_UNSUPPORTED_CERTIFICATE,
     "it finds our certificate unusable; its log says why"},
    {CAUSE_WRONG_CA, X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY, SSL_AD_UNKNOWN_CA,
     "it does not trust the CA that signed our certificate"},
    {CAUSE_CERTIFICATE_DATES, X509_V_ERR_CERT_HAS_EXPIRED, SSL_AD_CERTIFICATE_EXPIRED,
     "by its clock our certificate has expired or is not yet valid"},
    {CAUSE_REVOKED, X509_V_ERR_CERT_REVOKED, SSL_AD_CERTIFICATE_REVOKED,
     "its CRL says that our certificate is revoked"},
    {CAUSE_NOT_LISTED, X509_V_ERR_HOSTNAME_MISMATCH, SSL_AD_BAD_CERTIFICATE,
     "our name is not in its list of peers"},
    {CAUSE_WRONG_NAME, X509_V_ERR_HOSTNAME_MISMATCH, SSL_AD_BAD_CERTIFICATE,
     "it expected another node's certificate at our address"},
    {CAUSE_NO_CERTIFICATE, 0, SSL_AD_CERTIFICATE_REQUIRED, "it received no certificate from us"},
    {CAUSE_TLS_VERSION, 0, SSL_AD_PROTOCOL_VERSION, "it does not speak TLS 1.3"},
};

static int read_input(BIO *bio, char *bytes, int room) {
    WireBytes *input = &((Tls *)BIO_get_data(bio))->input;
    const size_t size = MIN(input->size, (size_t)room);
    BIO_clear_retry_flags(bio);
    if (size == 0) {
        BIO_set_retry_read(bio);
        return -1;
    }
    memcpy(bytes, input->data, size);
    *input = (WireBytes){input->data + size, input->size - size};
    return (int)size;
}

static int write_output(BIO *bio, const char *bytes, int size) {
    Tls *tls = BIO_get_data(bio);
    BIO_clear_retry_flags(bio);
    return buffer_append(&tls->output, bytes, (size_t)size) < 0 ? -1 : size;
}

static long control(UNUSED BIO *bio, int command, UNUSED long number, UNUSED void *pointer) {
    return command == BIO_CTRL_FLUSH;
}

/* Unlike OpenSSL's own memory BIO, this one reads the transport's bytes where they lie. */
static BIO *memory_bio_new(Tls *tls) {
    static BIO_METHOD *method;
    if (!method && (method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "bindermesh"))) {
        BIO_meth_set_read(method, read_input);
        BIO_meth_set_write(method, write_output);
        BIO_meth_set_ctrl(method, control);
    }
    BIO *bio = method ? BIO_new(method) : NULL;
    if (bio) {
        BIO_set_data(bio, tls);
        BIO_set_init(bio, 1);
    }
    return bio;
}

TlsRole tls_their_role(const Tls *tls) {
    return tls->role == TLS_ROLE_CLIENT ? TLS_ROLE_SERVER : TLS_ROLE_CLIENT;
}

static int verify(X509_STORE_CTX *check, UNUSED void *argument) {
    const SSL *ssl = X509_STORE_CTX_get_ex_data(check, SSL_get_ex_data_X509_STORE_CTX_idx());
    Tls *tls = SSL_get_app_data(ssl);
    if (tls->is_self_check)
        return 1;
    X509 *certificate = X509_STORE_CTX_get0_cert(check);
    char label[CONFIG_NAME_MAX + 1];
    free(tls->claimed_name);
    tls->claimed_name = strdup(certificate_label(certificate, label, sizeof label));
    tls->expiry =
        trust_verify(&tls->credentials->trust, certificate, X509_STORE_CTX_get0_untrusted(check),
                     tls_their_role(tls), tls->fault);
    if (tls->expiry != 0 && tls->admit(tls, certificate, tls->fault))
        return 1;

    int error = refusals[0].verify_error;
    for (size_t i = 0; i < ARRAY_SIZE(refusals); i++)
        if (refusals[i].cause == tls->fault->cause)
            error = refusals[i].verify_error;
    X509_STORE_CTX_set_error(check, error);
    return 0;
}

int tls_init(Tls *tls, const Credentials *credentials, TlsRole role, TlsAdmit *admit) {
    *tls = (Tls){.credentials = credentials, .admit = admit, .role = role};
    SSL_CTX_set_cert_verify_callback(credentials->context, verify, NULL);
    tls->ssl = SSL_new(credentials->context);
    BIO *bio = tls->ssl && SSL_set_app_data(tls->ssl, tls) ? memory_bio_new(tls) : NULL;
    if (!bio) {
        ERR_clear_error();
        tls_deinit(tls);
        return -ENOMEM;
    }
    SSL_set_bio(tls->ssl, bio, bio);
    if (role == TLS_ROLE_CLIENT)
        SSL_set_connect_state(tls->ssl);
    else
        SSL_set_accept_state(tls->ssl);
    return 0;
}

void tls_deinit(Tls *tls) {
    SSL_free(tls->ssl);
    buffer_deinit(&tls->output);
    free(tls->claimed_name);
    *tls = (Tls){0};
}

static void describe_alert(const Tls *tls, int alert, Fault *fault) {
    /* The two faults of names share an alert, and only one can come from each end. */
    const Cause impossible = tls->role == TLS_ROLE_CLIENT ? CAUSE_WRONG_NAME : CAUSE_NOT_LISTED;
    fault_set(fault, CAUSE_TLS_ERROR, "it sent the TLS alert \"%s\"",
              SSL_alert_desc_string_long(alert));
    for (size_t i = 0; i < ARRAY_SIZE(refusals); i++)
        if (refusals[i].alert == alert && refusals[i].cause != impossible)
            fault_set(fault, refusals[i].cause, "%s", refusals[i].message);
    fault->remote = true;
}

static void describe_error(const Tls *tls, unsigned long error, Fault *fault) {
    const int reason = ERR_GET_LIB(error) == ERR_LIB_SSL ? ERR_GET_REASON(error) : 0;
    const char *text = ERR_reason_error_string(error);
    const bool is_first =
        SSL_get_state(tls->ssl) <= TLS_ST_BEFORE || SSL_get_state(tls->ssl) == TLS_ST_CW_CLNT_HELLO;
    if (reason > SSL_AD_REASON_OFFSET && reason <= SSL_AD_REASON_OFFSET + UINT8_MAX)
        describe_alert(tls, reason - SSL_AD_REASON_OFFSET, fault);
    else if (reason == SSL_R_PEER_DID_NOT_RETURN_A_CERTIFICATE)
        fault_set(fault, CAUSE_NO_CERTIFICATE, "it showed no certificate");
    else if (reason == SSL_R_UNSUPPORTED_PROTOCOL || reason == SSL_R_VERSION_TOO_LOW)
        fault_set(fault, CAUSE_TLS_VERSION, "it speaks a TLS version below 1.3");
    else if (is_first && (reason == SSL_R_WRONG_VERSION_NUMBER || reason == SSL_R_HTTP_REQUEST ||
                          reason == SSL_R_HTTPS_PROXY_REQUEST || reason == SSL_R_UNKNOWN_PROTOCOL ||
                          reason == SSL_R_PACKET_LENGTH_TOO_LONG))
        fault_set(fault, CAUSE_NOT_TLS, "it does not speak TLS");
    else
        fault_set(fault, CAUSE_TLS_ERROR, "TLS failed: %s", text ? text : "out of memory");
}

static int conclude(const Tls *tls, int result, Fault *fault) {
    if (result > 0)
        return result;
    const int error = SSL_get_error(tls->ssl, result);
    if (error == SSL_ERROR_WANT_READ)
        return -EAGAIN;
    if (error == SSL_ERROR_ZERO_RETURN)
        fault_set(fault, CAUSE_CONNECTION_LOST, "it closed the connection");
    else if (fault->cause == CAUSE_NONE)
        describe_error(tls, ERR_peek_error(), fault);
    ERR_clear_error();
    return -EPROTO;
}

int tls_handshake(Tls *tls, Fault *fault) {
    fault->cause = CAUSE_NONE;
    tls->fault = fault;
    const int r = conclude(tls, SSL_do_handshake(tls->ssl), fault);
    tls->fault = NULL;
    return MIN(r, 0);
}

ssize_t tls_read(Tls *tls, uint8_t plain[TLS_RECORD_SIZE], Fault *fault) {
    if (tls->input.size == 0 && !SSL_has_pending(tls->ssl))
        return -EAGAIN;
    fault->cause = CAUSE_NONE;
    return conclude(tls, SSL_read(tls->ssl, plain, TLS_RECORD_SIZE), fault);
}

int tls_write(Tls *tls, WireBytes plain, Fault *fault) {
    const size_t n_records = plain.size / TLS_RECORD_SIZE + 1;
    tls->n_records += (uint32_t)n_records;
    if (tls->n_records >= TLS_RECORDS_PER_KEY &&
        SSL_key_update(tls->ssl, SSL_KEY_UPDATE_NOT_REQUESTED))
        tls->n_records = 0;
    /* If this finds no memory, the write fails too. */
    buffer_reserve(&tls->output, plain.size + n_records * RECORD_OVERHEAD);
    fault->cause = CAUSE_NONE;
    const int r = conclude(tls, SSL_write(tls->ssl, plain.data, (int)plain.size), fault);
    if (r == -EAGAIN)
        fault_set(fault, CAUSE_TLS_ERROR, "TLS failed: a handshake message is unfinished");
    return r < 0 ? -EPROTO : 0;
}

void tls_keep_buffers(Tls *tls, bool keep) {
    if (keep)
        SSL_clear_mode(tls->ssl, SSL_MODE_RELEASE_BUFFERS);
    else
        SSL_set_mode(tls->ssl, SSL_MODE_RELEASE_BUFFERS);
}

bool tls_verify_again(Tls *tls, const Credentials *credentials, Fault *fault) {
    tls->expiry = trust_verify(&credentials->trust, SSL_get0_peer_certificate(tls->ssl),
                               SSL_get_peer_cert_chain(tls->ssl), tls_their_role(tls), fault);
    return tls->expiry != 0;
}

Certificates *tls_their_chain(const Tls *tls) {
    Certificates *chain = sk_X509_new_null();
    const int flags = X509_ADD_FLAG_UP_REF | X509_ADD_FLAG_NO_DUP;
    if (chain && X509_add_cert(chain, SSL_get0_peer_certificate(tls->ssl), flags) == 1 &&
        X509_add_certs(chain, SSL_get_peer_cert_chain(tls->ssl), flags) == 1)
        return chain;
    certificates_free(&chain);
    return NULL;
}
