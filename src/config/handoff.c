#include "base/account.h"
#include "base/file.h"
#include "base/log.h"
#include "base/socket.h"
#include "config/handoff-wire.h"
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>

/* Comes with a memfd that holds the printed Config and then the TLS files. */
typedef struct Envelope {
    HandoffFacts facts;
    char path[PATH_MAX];
    uint64_t config_size;
    uint64_t tls_sizes[TLS_FILE_COUNT];
} Envelope;

const char *tls_file_key(TlsFile file) {
    static const char *const keys[TLS_FILE_COUNT] = {"ca", "cert", "key", "crl", "passphrase_file"};
    return keys[file];
}

const char *tls_file_path(const Config *config, TlsFile file) {
    const TlsConfig *tls = &config->tls;
    const char *const paths[TLS_FILE_COUNT] = {tls->ca, tls->cert, tls->key, tls->crl,
                                               tls->passphrase_file};
    return paths[file];
}

void settings_deinit(Settings *settings) {
    config_free(settings->config);
    for (size_t i = 0; i < TLS_FILE_COUNT; i++) {
        if (settings->tls[i].data)
            explicit_bzero(settings->tls[i].data, settings->tls[i].capacity);
        buffer_deinit(&settings->tls[i]);
    }
    *settings = (Settings){0};
}

int handoff_send(int fd, const HandoffFacts *facts, const Settings *settings, bool with_tls,
                 int status_fd) {
    AUTO_CLOSE int contents = memfd_create("settings", MFD_CLOEXEC);
    if (contents < 0)
        return -errno;
    CLEANUP(buffer_deinit) Buffer text = {0};
    int r = config_print(settings->config, &text) ?: file_write_all(contents, text.data, text.size);

    Envelope envelope = {.facts = *facts, .config_size = text.size};
    snprintf(envelope.path, sizeof envelope.path, "%s", settings->config->path ?: "");
    for (size_t i = 0; r == 0 && with_tls && i < TLS_FILE_COUNT; i++) {
        envelope.tls_sizes[i] = settings->tls[i].size;
        r = file_write_all(contents, settings->tls[i].data, settings->tls[i].size);
    }
    if (r < 0)
        return r;
    const int fds[] = {contents, status_fd};
    const ssize_t sent =
        socket_send(fd, &envelope, sizeof envelope, fds, status_fd < 0 ? 1 : 2, MSG_DONTWAIT);
    return sent < 0 ? (int)sent : 0;
}

int handoff_receive_report(int fd, HandoffReport *report) {
    const ssize_t got = recv(fd, report, sizeof *report, MSG_DONTWAIT | MSG_TRUNC);
    if (got < 0)
        return -errno;
    report->text[sizeof report->text - 1] = '\0';
    return got == sizeof *report ? 0 : -ECONNRESET;
}

static int read_part(int fd, off_t *offset, size_t size, Buffer *part) {
    if (buffer_reserve(part, size + 1) < 0)
        return -ENOMEM;
    if (pread(fd, part->data, size, *offset) != (ssize_t)size)
        return -EIO;
    part->data[size] = '\0';
    part->size = size;
    *offset += (off_t)size;
    return 0;
}

static int unpack(const Envelope *envelope, int contents, Settings *settings, ConfigError *error) {
    *settings = (Settings){0};
    CLEANUP(buffer_deinit) Buffer text = {0};
    off_t offset = 0;
    int r = read_part(contents, &offset, envelope->config_size, &text);
    for (size_t i = 0; r == 0 && i < TLS_FILE_COUNT; i++)
        r = read_part(contents, &offset, envelope->tls_sizes[i], &settings->tls[i]);
    if (r < 0)
        snprintf(error->text, sizeof error->text, "cannot read the settings: %s", strerror(-r));
    else
        r = config_parse(&settings->config, text.data, text.size,
                         *envelope->path ? envelope->path : NULL, NULL, error);
    if (r < 0)
        settings_deinit(settings);
    return r;
}

/* Settings that arrive but cannot be used are refused here, and give -EAGAIN. */
static int receive(Handoff *handoff, int flags, HandoffFacts *facts, Settings *settings) {
    Envelope envelope;
    int fds[2] = {-1, -1};
    size_t n_fds = ARRAY_SIZE(fds);
    const ssize_t got =
        socket_receive(handoff->fd, &envelope, sizeof envelope, fds, &n_fds, flags | MSG_TRUNC);
    if (got == -EMFILE) {
        handoff_refuse(handoff, "%s", strerror(EMFILE));
        return -EAGAIN;
    }
    if (got <= 0)
        return got < 0 ? (int)got : -ECONNRESET;
    AUTO_CLOSE int contents = fds[0];
    AUTO_CLOSE int status_fd = fds[1];
    ConfigError error = {"bindermeshd is of another version; restart the node"};
    if (got != sizeof envelope || unpack(&envelope, contents, settings, &error) < 0) {
        handoff_refuse(handoff, "%s", error.text);
        return -EAGAIN;
    }
    if (facts) {
        *facts = envelope.facts;
        handoff->status_fd = fd_take(&status_fd);
    }
    return 0;
}

int handoff_start(Handoff *handoff) {
    *handoff = (Handoff){.fd = HANDOFF_FD, .status_fd = -1};
    int type = 0;
    if (getsockopt(HANDOFF_FD, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type}) < 0 ||
        type != SOCK_SEQPACKET) {
        log_error("this program is started by bindermeshd, and not by hand");
        return -ENOTSOCK;
    }
    fcntl(HANDOFF_FD, F_SETFD, FD_CLOEXEC);
    prctl(PR_SET_DUMPABLE, 0);
    /* A program that was executed through a descriptor is named after its number. */
    prctl(PR_SET_NAME, program_invocation_short_name);
    int r = receive(handoff, 0, &handoff->facts, &handoff->settings);
    if (r == 0 && handoff->facts.become.is_set)
        r = account_become(&handoff->facts.become);
    if (r == 0 && handoff->facts.drops_capabilities && geteuid() == 0)
        r = account_drop_capabilities(0);
    if (r < 0) {
        log_error("cannot start: %s", r == -EAGAIN ? "the settings are unusable" : strerror(-r));
        handoff_deinit(handoff);
        return r;
    }
    /* A change of user resets the first. */
    prctl(PR_SET_DUMPABLE, 0);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    return 0;
}

void handoff_deinit(Handoff *handoff) {
    settings_deinit(&handoff->settings);
    explicit_bzero(handoff->facts.token, sizeof handoff->facts.token);
    fd_close(&handoff->status_fd);
    fd_close(&handoff->fd);
}

int handoff_receive_reload(Handoff *handoff, Settings *next) {
    return receive(handoff, MSG_DONTWAIT, NULL, next);
}

void handoff_accept(const Handoff *handoff) {
    const HandoffReport report = {.verb = HANDOFF_ACCEPT};
    socket_send(handoff->fd, &report, sizeof report, NULL, 0, 0);
}

void handoff_refuse(const Handoff *handoff, const char *format, ...) {
    HandoffReport report = {.verb = HANDOFF_REFUSE};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(report.text, sizeof report.text, format, arguments);
    va_end(arguments);
    socket_send(handoff->fd, &report, sizeof report, NULL, 0, 0);
}

void handoff_request_service(const Handoff *handoff, const char *binder_name) {
    HandoffReport report = {.verb = HANDOFF_REQUEST};
    snprintf(report.text, sizeof report.text, "%s", binder_name);
    socket_send(handoff->fd, &report, sizeof report, NULL, 0, MSG_DONTWAIT);
}
