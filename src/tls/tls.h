/* One mutually authenticated TLS 1.3 connection, between bytes in memory. */
#pragma once

#include "base/buffer.h"
#include "tls/credentials.h"

enum {
    TLS_RECORD_SIZE = 16 << 10,
    TLS_RECORDS_PER_KEY = 1 << 23, /* AES-GCM is safe for 2^24.5, and OpenSSL does not count */
};

typedef struct Tls Tls;

/* Judges the name in a certificate that is otherwise good. */
typedef bool TlsAdmit(Tls *tls, const X509 *certificate, Fault *fault);

struct Tls {
    SSL *ssl;
    const Credentials *credentials; /* looked at until the handshake ends */
    TlsAdmit *admit;
    TlsRole role;
    bool is_self_check; /* both ends are this node, so the certificate is not judged */
    Fault *fault;       /* of the call in progress */
    uint32_t n_records; /* written under the present key */

    WireBytes input; /* set by the owner, who then reads until nothing comes */
    Buffer output;   /* for the owner to send and empty; after a failure too, for the alert */

    char *claimed_name; /* in the other side's certificate, good or bad; or NULL */
    time_t expiry;      /* of that certificate or an issuer, once it is admitted */
};

int tls_init(Tls *tls, const Credentials *credentials, TlsRole role, TlsAdmit *admit);
/* Harmless on all zeros. */
void tls_deinit(Tls *tls);

/* These give -EAGAIN when they need more input, and -EPROTO with the fault when all is over. */
int tls_handshake(Tls *tls, Fault *fault);
ssize_t tls_read(Tls *tls, uint8_t plain[TLS_RECORD_SIZE], Fault *fault);
int tls_write(Tls *tls, WireBytes plain, Fault *fault);

/* Whether OpenSSL keeps its 33 KiB of buffers between records. At first it allocates them for each.
 */
void tls_keep_buffers(Tls *tls, bool keep);

/* Whether the certificate that was admitted is still good, under these credentials. */
bool tls_verify_again(Tls *tls, const Credentials *credentials, Fault *fault);

/* After the handshake: the other side's certificate and what it sent with it, to be freed. */
Certificates *tls_their_chain(const Tls *tls);
TlsRole tls_their_role(const Tls *tls);
