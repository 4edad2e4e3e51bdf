/* Reading the files in [tls], whose bytes are in memory. */
#pragma once

#include "base/buffer.h"
#include "base/fault.h"
#include "tls/certificate.h"
#include <openssl/pem.h>

/* NULL unless there is at least one, and all are whole. */
Certificates *pem_read_certificates(const Buffer *pem);
/* NULL if there is none, or it has a passphrase. */
EVP_PKEY *pem_read_key(const Buffer *pem);

BIO *pem_open(const Buffer *pem);
void pem_close(BIO **bio);
/* Without this OpenSSL would ask on the terminal. */
pem_password_cb pem_no_password;
/* After a read that gave nothing: tells the end of a file from damage in its middle. */
bool pem_reached_end(void);

/* `what` names the file's role; OpenSSL's reason, if it has one, is added. Returns -EINVAL. */
int pem_refuse(Fault *fault, const char *what, const char *path, const char *problem);
