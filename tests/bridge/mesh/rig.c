#include "bridge/mesh/rig.h"
#include "base/clock.h"
#include "lib/descriptors.h"
#include <arpa/inet.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>

Rig rig;

static size_t n_descriptors;

static Host *host_of(SessionHandler *handler) {
    return CONTAINER_OF(handler, Host, handler);
}

static void on_up(SessionHandler *handler, Session *session) {
    host_of(handler)->session = session;
    host_of(handler)->n_ups++;
}

static void on_message(SessionHandler *handler, UNUSED Session *session, WireBytes message) {
    Host *host = host_of(handler);
    assert_int_equal(message.data[0], host->n_messages++ % 251);
    assert_true(memcmp(message.data, message.data + 1, message.size - 1) == 0);
    host->last_size = message.size;
}

static void on_drained(SessionHandler *handler, UNUSED Session *session) {
    host_of(handler)->n_drains++;
}

static void on_down(SessionHandler *handler, Session *session) {
    Host *host = host_of(handler);
    if (host->session == session)
        host->session = NULL;
    host->n_downs++;
}

static void host_init(Host *host, const char *name, unsigned number) {
    *host = (Host){.handler = {on_up, on_message, on_drained, on_down}, .name = name};
    const unsigned pid = (unsigned)getpid();
    snprintf(host->address, sizeof host->address, "127.%u.%u.%u", (pid >> 16) + 64 * number,
             pid >> 8 & 255, pid & 255);
    char names[32];
    snprintf(names, sizeof names, "DNS:%s", name);
    host_certify(host, &rig.authority, (Request){.subject = name, .names = names});
    identity_put_certificate(&rig.authority, &host->files[TLS_FILE_CA]);
}

int rig_setup(UNUSED void **state) {
    signal(SIGPIPE, SIG_IGN);
    n_descriptors = descriptors_count(getpid());
    rig.authority = identity_issue(NULL, (Request){.subject = "root", .is_authority = true});
    host_init(&rig.alpha, "alpha", 1);
    host_init(&rig.beta, "beta", 2);
    host_init(&rig.gamma, "gamma", 3);
    return loop_new(&rig.loop);
}

int rig_teardown(UNUSED void **state) {
    Host *const hosts[] = {&rig.alpha, &rig.beta, &rig.gamma};
    for (size_t i = 0; i < ARRAY_SIZE(hosts); i++) {
        host_stop(hosts[i]);
        identity_deinit(&hosts[i]->identity);
        for (size_t file = 0; file < TLS_FILE_COUNT; file++)
            buffer_deinit(&hosts[i]->files[file]);
    }
    /* A resolver's thread may hold its socket a little longer. */
    AWAIT(descriptors_count(getpid()) == n_descriptors + 1);
    loop_free(rig.loop);
    identity_deinit(&rig.authority);
    return 0;
}

static void on_step_over(LoopTimer *timer) {
    loop_exit(timer->loop, 0);
}

uint64_t rig_deadline(void) {
    return clock_now() + 60 * NS_PER_SECOND;
}

void rig_step(uint64_t deadline, const char *awaited) {
    if (clock_now() > deadline)
        fail_msg("waited in vain for %s", awaited);
    LoopTimer timer;
    loop_timer_init(&timer, rig.loop, on_step_over);
    loop_timer_set(&timer, clock_now() + 3 * NS_PER_MS);
    assert_int_equal(loop_run(rig.loop), 0);
    loop_timer_stop(&timer);
}

void host_certify(Host *host, const Identity *issuer, Request request) {
    identity_deinit(&host->identity);
    host->identity = identity_issue(issuer, request);
    host->files[TLS_FILE_CERT].size = host->files[TLS_FILE_KEY].size = 0;
    identity_put_certificate(&host->identity, &host->files[TLS_FILE_CERT]);
    identity_put_key(&host->identity, &host->files[TLS_FILE_KEY]);
}

/* TEST_TRANSPORT means the same as in lib/cluster.sh. */
static const char *transport_of(const Host *host) {
    const char *chosen = getenv("TEST_TRANSPORT");
    if (!chosen || !*chosen)
        return "zeromq";
    if (strcmp(chosen, "mixed") == 0)
        return host == &rig.beta ? "zeromq" : "direct";
    return chosen;
}

Settings host_settings(const Host *host, const char *conf) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    buffer_printf(&text, "[tls]\nca = ca.crt\ncert = own.crt\nkey = own.key\n%s[node]\n",
                  host->files[TLS_FILE_CRL].size ? "crl = revoked.crl\n" : "");
    buffer_printf(&text, "transport = %s\n", transport_of(host));
    if (!strstr(conf, "listen"))
        buffer_printf(&text, "listen = %s:%d\n", host->address, RIG_PORT);
    buffer_printf(&text, "%s", conf);
    Settings settings;
    ConfigError error;
    if (config_parse(&settings.config, text.data, text.size, "/test.conf", host->name, &error) < 0)
        fail_msg("%s", error.text);
    memcpy(settings.tls, host->files, sizeof settings.tls);
    return settings;
}

int host_configure(Host *host, const char *format, ...) {
    char conf[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(conf, sizeof conf, format, arguments);
    va_end(arguments);
    if (!host->mesh)
        assert_int_equal(mesh_new(&host->mesh, rig.loop, &host->handler), 0);
    const Settings settings = host_settings(host, conf);
    const int r = mesh_configure(host->mesh, &settings, &host->refusal);
    config_free(r == 0 ? host->config : settings.config);
    if (r == 0)
        host->config = settings.config;
    return r;
}

void host_stop(Host *host) {
    mesh_free(host->mesh);
    config_free(host->config);
    host->mesh = NULL;
    host->config = NULL;
    assert_int_equal(host->n_ups, host->n_downs);
}

void host_seek(Host *host, const Host *peer) {
    assert_int_equal(
        host_configure(host, "[peer %s]\naddress = %s:%d", peer->name, peer->address, RIG_PORT), 0);
}

void host_dial(Host *dialler, Host *acceptor) {
    assert_int_equal(host_configure(acceptor, "[peer %s]", dialler->name), 0);
    host_seek(dialler, acceptor);
}

void host_send(Host *host, uint64_t number, size_t size) {
    AUTO_FREE uint8_t *bytes = malloc(size);
    memset(bytes, (int)(number % 251), size);
    assert_non_null(host->session);
    session_send(host->session, 0, &(WireWriter){0}, (WireBytes){bytes, size});
}

const char *host_status(const Host *host, const char *path) {
    static char text[4096];
    json_t *report = mesh_report(host->mesh, true);
    const json_t *value = report;
    snprintf(text, sizeof text, "%s", path);
    for (char *rest = text, *key; (key = strsep(&rest, "."));)
        value = json_is_array(value) ? json_array_get(value, strtoul(key, NULL, 10))
                                     : json_object_get(value, key);
    AUTO_FREE char *dumped = json_dumps(value, JSON_ENCODE_ANY);
    snprintf(text, sizeof text, "%s", json_string_value(value) ?: dumped ?: "missing");
    json_decref(report);
    return text;
}

bool host_shows(const Host *host, const char *path, const char *value) {
    return strcmp(host_status(host, path), value) == 0;
}

static struct sockaddr_in address_of(const Host *host) {
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons(RIG_PORT),
                                .sin_addr.s_addr = inet_addr(host->address)};
}

static int connect_to(const Host *host, int fd) {
    const struct sockaddr_in address = address_of(host);
    assert_int_equal(connect(fd, (const struct sockaddr *)&address, sizeof address), 0);
    fcntl(fd, F_SETFL, O_NONBLOCK);
    return fd;
}

int host_connect(const Host *host) {
    return connect_to(host, socket(AF_INET, SOCK_STREAM, 0));
}

void host_reconnect(const Host *host, int fd) {
    const int fresh = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(dup2(fresh, fd), fd);
    close(fresh);
    connect_to(host, fd);
}

int host_impersonate(const Host *host) {
    const struct sockaddr_in address = address_of(host);
    const int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    assert_int_equal(bind(fd, (const struct sockaddr *)&address, sizeof address), 0);
    assert_int_equal(listen(fd, 8), 0);
    return fd;
}
