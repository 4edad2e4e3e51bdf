/* A stream in mutual TLS 1.3 on loopback TCP, with the quickest settings that OpenSSL has. */
#include "stream.h"

#include "base/paths.h"
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>

struct Stream {
    SSL *ssl;
};

static SSL_CTX *context;

static void must_tls(bool success, const char *doing) {
    if (!success)
        die("cannot %s: %s", doing, ERR_error_string(ERR_get_error(), NULL));
}

static void context_init(const Order *order) {
    char ca[PATH_MAX], certificate[PATH_MAX], key[PATH_MAX];
    must(paths_join(ca, order->folder, "ca.crt"), "name a file");
    must(paths_join(certificate, order->folder, "node0.crt"), "name a file");
    must(paths_join(key, order->folder, "node0.key"), "name a file");
    context = SSL_CTX_new(TLS_method());
    must_tls(context && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
                 SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256") &&
                 SSL_CTX_load_verify_file(context, ca) &&
                 SSL_CTX_use_certificate_chain_file(context, certificate) &&
                 SSL_CTX_use_PrivateKey_file(context, key, SSL_FILETYPE_PEM) &&
                 SSL_CTX_set_num_tickets(context, 0),
             "set up TLS");
    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    /* Without these, each record takes two reads. */
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_default_read_buffer_len(context, 2 * (size_t)MESSAGE_MAX);
}

static int socket_new(void) {
    return must_libc(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), "make a socket");
}

static struct sockaddr_in loopback(uint16_t port) {
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

int stream_listen(const Order *order, Outcome *outcome) {
    context_init(order);
    const int fd = socket_new();
    struct sockaddr_in address = loopback(0);
    socklen_t size = sizeof(address);
    must_libc(bind(fd, (struct sockaddr *)&address, size), "bind");
    must_libc(listen(fd, SOMAXCONN), "listen");
    must_libc(getsockname(fd, (struct sockaddr *)&address, &size), "learn the port");
    outcome->port = ntohs(address.sin_port);
    return fd;
}

static Stream *stream_new(int fd, int (*shake_hands)(SSL *)) {
    const int on = 1;
    must_libc(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)), "set TCP_NODELAY");
    Stream *stream = must_allocate(1, sizeof(*stream));
    stream->ssl = SSL_new(context);
    must_tls(stream->ssl && SSL_set_fd(stream->ssl, fd) && shake_hands(stream->ssl) == 1,
             "shake hands");
    return stream;
}

Stream *stream_new_accepted(int fd) {
    return stream_new(fd, SSL_accept);
}

Stream *stream_new_dialled(const Order *order) {
    context_init(order);
    const int fd = socket_new();
    const struct sockaddr_in address = loopback(order->port);
    must_libc(connect(fd, (const struct sockaddr *)&address, sizeof(address)), "connect");
    return stream_new(fd, SSL_connect);
}

void stream_free(Stream *stream) {
    close(SSL_get_fd(stream->ssl));
    SSL_free(stream->ssl);
    free(stream);
}

size_t stream_read(Stream *stream, void *bytes, size_t size) {
    size_t count;
    return SSL_read_ex(stream->ssl, bytes, size, &count) ? count : 0;
}

void stream_write(Stream *stream, const void *bytes, size_t size) {
    size_t count;
    must_tls(SSL_write_ex(stream->ssl, bytes, size, &count), "write");
}
