#include "node/warnings.h"
#include "base/log.h"
#include "base/paths.h"
#include "node/settings.h"
#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

/* Where execvp looks if there is no PATH. */
#define DEFAULT_PATH "/bin:/usr/bin"

static int check_program(const char *path) {
    struct stat status;
    if (stat(path, &status) < 0)
        return -errno;
    return S_ISDIR(status.st_mode) ? -EISDIR : access(path, X_OK) < 0 ? -errno : 0;
}

static const char *search_path_of(const ServiceConfig *service) {
    const char *path = getenv("PATH") ?: DEFAULT_PATH;
    for (size_t i = 0; i < service->environment.count; i++)
        if (strncmp(service->environment.items[i], "PATH=", strlen("PATH=")) == 0)
            path = service->environment.items[i] + strlen("PATH=");
    return path;
}

static bool is_in_path(const char *search_path, const char *program) {
    for (const char *at = search_path;; at++) {
        char path[PATH_MAX];
        const int length = (int)strcspn(at, ":");
        snprintf(path, sizeof path, "%.*s/%s", length, at, program);
        at += length;
        if (check_program(path) == 0)
            return true;
        if (!*at)
            return false;
    }
}

static void check_files(const ServiceConfig *service) {
    const char *program = service->exec.items[0];
    const int r = strchr(program, '/') ? check_program(program) : 0;
    if (r < 0)
        log_warning("%s: [service %s] cannot run %s: %s", service->place, service->name, program,
                    strerror(-r));
    else if (!strchr(program, '/') && !is_in_path(search_path_of(service), program))
        log_warning("%s: [service %s] cannot run %s: it is not in PATH", service->place,
                    service->name, program);

    char inside[PATH_MAX];
    if (service->directory && paths_join(inside, service->directory, ".") == 0 &&
        access(inside, X_OK) < 0)
        log_warning("%s: [service %s] cannot enter %s: %s", service->place, service->name,
                    service->directory, strerror(errno));
}

static bool is_in_group(const Account *account, gid_t gid) {
    if (account->gid == gid)
        return true;
    const struct passwd *user = getpwuid(account->uid);
    const struct group *group = user ? getgrgid(gid) : NULL;
    for (size_t i = 0; group && group->gr_mem[i]; i++)
        if (strcmp(group->gr_mem[i], user->pw_name) == 0)
            return true;
    return false;
}

/* A process's label is not known before it runs, so a rule with one gets the benefit of doubt. */
static bool may_be(const Account *account, const Principal *principal) {
    if (principal->kind == PRINCIPAL_USER)
        return principal->id == account->uid;
    return principal->kind != PRINCIPAL_GROUP || is_in_group(account, principal->id);
}

static bool may_add_some_name(const Config *config, const Account *account) {
    HandoffFacts facts;
    settings_choose_accounts(config, &facts);
    if (account->uid == 0 || account->uid == facts.node_uid || is_in_group(account, facts.node_gid))
        return true;
    for (const AccessConfig *rule = config->rules; rule < config->rules + config->n_rules; rule++)
        for (size_t i = 0; i < rule->add.count; i++)
            if (may_be(account, &rule->add.items[i]))
                return true;
    return false;
}

static void check_access(const Config *config, const ServiceConfig *service) {
    const Account account = account_of_service(config, service);
    if (!config->node.servicemanager || !account.is_set || service->provides.count > 0 ||
        may_add_some_name(config, &account))
        return;
    char uid[16];
    snprintf(uid, sizeof uid, "%u", account.uid);
    const struct passwd *user = getpwuid(account.uid);
    const char *who = user ? user->pw_name : uid;
    log_warning("%s: [service %s] runs as %s, who may register no name; if it has to, add a "
                "section \"[access NAME]\" with \"add = %s\", where NAME is the binder name",
                service->place, service->name, who, who);
}

void warnings_log(const Config *config) {
    if (config->tls.ca && geteuid() == 0 && account_of_bridge(config).uid == 0)
        log_warning("the bridge cannot become nobody (uid %d) in this user name space, so it drops "
                    "its capabilities but keeps uid 0 and its groups; on the kernel's driver, "
                    "remote callers then appear as root",
                    CONFIG_NOBODY);
    for (size_t i = 0; i < config->n_services; i++) {
        check_files(&config->services[i]);
        check_access(config, &config->services[i]);
    }
}
