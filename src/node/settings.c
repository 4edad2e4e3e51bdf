#include "node/settings.h"
#include "base/file.h"
#include "base/log.h"
#include "config/handoff-wire.h"
#include "node/children/spawn.h"
#include "node/warnings.h"
#include <errno.h>
#include <poll.h>
#include <pwd.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
    CHECK_TIMEOUT_MS = 30000,
};

PRINTF_LIKE(3, 4)
static int fail(ConfigError *error, const Config *config, const char *format, ...) {
    const int used =
        config->path ? snprintf(error->text, sizeof error->text, "%.1000s: ", config->path) : 0;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->text + used, sizeof error->text - (size_t)used, format, arguments);
    va_end(arguments);
    return -EINVAL;
}

int settings_load_conf(Settings *settings, const Source *source, ConfigError *error) {
    *settings = (Settings){0};
    fingerprint_stat(&settings->conf_fingerprint, config_choose_path(source->path));
    const int r = config_load(&settings->config, source->path, source->name, error);
    if (r < 0)
        return r;
    if (fingerprint_config(&settings->conf_fingerprint, settings->config) < 0)
        return fail(error, settings->config, "%s", strerror(ENOMEM));
    if (!source->user)
        return 0;
    Account *account = &settings->config->node.user;
    if (account->is_set && account->uid != UID_UNCHANGED)
        return 0;
    const struct passwd *user = getpwnam(source->user);
    if (!user) {
        snprintf(error->text, sizeof error->text,
                 "--user: bad value \"%s\": expected a user of this host", source->user);
        return -EINVAL;
    }
    *account = (Account){true, user->pw_uid, account->is_set ? account->gid : user->pw_gid};
    return 0;
}

Account account_of_daemons(const Config *config) {
    Account account = geteuid() == 0 ? config->node.user : (Account){0};
    if (account.uid == UID_UNCHANGED)
        account.uid = 0;
    return account;
}

/* Remote callers must not borrow root from the bridge, and it is what faces the network. */
Account account_of_bridge(const Config *config) {
    const Account account = account_of_daemons(config);
    if (geteuid() != 0 || account.uid != 0)
        return account;
    const struct passwd *nobody = getpwnam("nobody");
    const Account other = nobody && nobody->pw_uid != 0
                              ? (Account){true, nobody->pw_uid, nobody->pw_gid}
                              : (Account){true, CONFIG_NOBODY, CONFIG_NOBODY};
    return account_is_available(&other) ? other : account;
}

Account account_of_service(const Config *config, const ServiceConfig *service) {
    const Account daemons = account_of_daemons(config);
    Account account = service->user.is_set ? service->user : daemons;
    if (account.uid == UID_UNCHANGED)
        account.uid = daemons.is_set ? daemons.uid : geteuid();
    return account;
}

void settings_choose_accounts(const Config *config, HandoffFacts *facts) {
    const Account daemons = account_of_daemons(config);
    facts->node_uid = daemons.is_set ? daemons.uid : geteuid();
    facts->node_gid = daemons.is_set ? daemons.gid : getegid();
}

static int read_tls_file(Settings *settings, TlsFile file, ConfigError *error) {
    const char *path = tls_file_path(settings->config, file);
    if (!path)
        return 0;
    Fingerprint *fingerprint = &settings->tls_fingerprints[file];
    const int r = fingerprint_stat(fingerprint, path)
                      ?: file_read(path, TLS_FILE_MAX_SIZE, &settings->tls[file])
                      ?: fingerprint_bytes(fingerprint, &settings->tls[file]);
    if (r < 0)
        return fail(error, settings->config, "[tls] %s: cannot read %s: %s", tls_file_key(file),
                    path, strerror(-r));
    /* Above all, a revocation list that was cut to nothing must not pass for "no list". */
    if (settings->tls[file].size == 0)
        return fail(error, settings->config, "[tls] %s: %s is empty", tls_file_key(file), path);
    return 0;
}

static void warn_if_public(const char *what, const char *path) {
    struct stat status;
    if (path && stat(path, &status) == 0 && (status.st_mode & S_IROTH))
        log_warning("the %s %s is readable by others; run chmod o= on it", what, path);
}

static int read_tls(Settings *settings, ConfigError *error) {
    for (TlsFile file = 0; file < TLS_FILE_COUNT; file++) {
        const int r = read_tls_file(settings, file, error);
        if (r < 0)
            return r;
    }
    const TlsConfig *tls = &settings->config->tls;
    warn_if_public("key", tls->key);
    warn_if_public("passphrase file", tls->passphrase_file);
    return 0;
}

/* NULL if this process can become that account. */
static const char *find_obstacle(const Account *account) {
    if (!account->is_set || (account->uid == geteuid() && account->gid == getegid()))
        return NULL;
    if (geteuid() != 0)
        return "needs a bindermeshd that is started as root";
    return account_is_available(account) ? NULL : "this user name space does not allow";
}

static int check_accounts(const Config *config, ConfigError *error) {
    const Account daemons = account_of_daemons(config);
    if (find_obstacle(&daemons))
        return fail(error, config, "the daemons are to run as uid %u and gid %u, which %s",
                    daemons.uid, daemons.gid, find_obstacle(&daemons));
    for (size_t i = 0; i < config->n_services; i++) {
        const ServiceConfig *service = &config->services[i];
        const Account account = account_of_service(config, service);
        if (!find_obstacle(&account))
            continue;
        snprintf(error->text, sizeof error->text,
                 "%s: [service %s] is to run as uid %u and gid %u, which %s", service->place,
                 service->name, account.uid, account.gid, find_obstacle(&account));
        return -EINVAL;
    }
    return 0;
}

int settings_complete(Settings *settings, ConfigError *error) {
    const Config *config = settings->config;
    const int r = check_accounts(config, error);
    if (r < 0)
        return r;
    warnings_log(config);
    return read_tls(settings, error);
}

static int fail_to_check(ConfigError *error, Helper helper, const char *reason) {
    snprintf(error->text, sizeof error->text, "%s cannot check the settings: %s",
             paths_helper_name(helper), reason);
    return -ENOEXEC;
}

int settings_check_helper(const Settings *settings, const HandoffFacts *facts, Helper helper,
                          ConfigError *error) {
    const Config *config = settings->config;
    HandoffFacts check = *facts;
    check.check_only = true;
    check.become = account_of_bridge(config);
    check.drops_capabilities = true;
    explicit_bzero(check.token, sizeof check.token);

    AUTO_CLOSE int control = -1;
    const pid_t pid = spawn_daemon(helper, &check, settings, -1, &control);
    if (pid < 0)
        return fail_to_check(error, helper, strerror(-pid));
    HandoffReport report;
    poll(&(struct pollfd){.fd = control, .events = POLLIN}, 1, CHECK_TIMEOUT_MS);
    const int r = handoff_receive_report(control, &report);
    if (r < 0)
        kill(pid, SIGKILL);
    fd_close(&control);
    int status = 0;
    char ending[ENDING_SIZE];
    waitpid(pid, &status, 0);
    if (r < 0)
        return fail_to_check(error, helper,
                             r == -EAGAIN ? "it gave no answer"
                                          : spawn_describe_ending(ending, status));
    return report.verb == HANDOFF_ACCEPT ? 0 : fail(error, config, "%s", report.text);
}

int settings_check_tls(const Settings *settings, const HandoffFacts *facts, ConfigError *error) {
    return settings->config->tls.ca ? settings_check_helper(settings, facts, HELPER_BRIDGE, error)
                                    : 0;
}

static const char *changed_key(const NodeConfig *now, const NodeConfig *next) {
    const struct {
        const char *name;
        bool changed;
    } keys[] = {
        {"name", strcmp(now->name, next->name) != 0},
        {"driver", now->driver != next->driver},
        {"device", strcmp(now->device, next->device) != 0},
        {"user", now->user.is_set != next->user.is_set || now->user.uid != next->user.uid},
        {"group", now->user.gid != next->user.gid},
        {"servicemanager", now->servicemanager != next->servicemanager},
        {"vndbinder", now->vndbinder != next->vndbinder},
        {"transport", now->transport != next->transport},
        {"hwbinder", now->hwbinder != next->hwbinder},
        {"spin", now->spin != next->spin},
    };
    for (size_t i = 0; i < ARRAY_SIZE(keys); i++)
        if (keys[i].changed)
            return keys[i].name;
    return NULL;
}

/* Programs have found the node by its folder, and their handles belong to its driver. */
static const char *fixed_key(const NodeConfig *now, const NodeConfig *next,
                             const HandoffFacts *facts) {
    char usual[PATH_MAX] = "";
    paths_default_runtime_dir(usual);
    if (strcmp(now->runtime_dir ?: usual, next->runtime_dir ?: usual) != 0)
        return "runtime_dir";
    if (next->driver != DRIVER_AUTO && next->driver != facts->driver)
        return "driver";
    return facts->driver == DRIVER_KERNEL && strcmp(now->device, next->device) != 0 ? "device"
                                                                                    : NULL;
}

int settings_check_restartable(const Config *now, const Config *next, const HandoffFacts *facts,
                               ConfigError *error) {
    /* That is what a failed copy leaves, and it would drop every peer and service. */
    struct stat status;
    if (next->path && stat(next->path, &status) == 0 && S_ISREG(status.st_mode) &&
        status.st_size == 0)
        return fail(error, next, "the file is empty; for the defaults, write [node] in it");
    const char *key = fixed_key(&now->node, &next->node, facts);
    if (!key)
        return 0;
    fail(error, next,
         "[node] %s has changed, which takes a restart that no handle survives; stop the node and "
         "start it again",
         key);
    return -EBUSY;
}

int settings_check_reloadable(const Config *now, const Config *next, const HandoffFacts *facts,
                              ConfigError *error) {
    const int r = settings_check_restartable(now, next, facts, error);
    const char *key = changed_key(&now->node, &next->node);
    if (r < 0 || !key)
        return r;
    fail(error, next, "[node] %s has changed, which takes a restart; run `bindermesh restart`",
         key);
    return -EBUSY;
}
