#include "agent/container/profile.h"
#include "agent/container/listener.h"
#include "agent/seccomp/syscalls.h"
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "base/paths.h"
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define ALLOW "SCMP_ACT_ALLOW"
#define NOTIFY "SCMP_ACT_NOTIFY"

static const char *const podman_profiles[] = {"/etc/containers/seccomp.json",
                                              "/usr/share/containers/seccomp.json"};

static bool is_plain_allow(const json_t *rule) {
    return member_is(rule, "action", ALLOW) &&
           json_array_size(json_object_get(rule, "args")) == 0 &&
           json_object_size(json_object_get(rule, "includes")) == 0 &&
           json_object_size(json_object_get(rule, "excludes")) == 0;
}

static bool find_name(const json_t *rule, const char *name, size_t *index) {
    const json_t *names = json_object_get(rule, "names");
    for (*index = 0; *index < json_array_size(names); ++*index)
        if (strcmp(json_string_value(json_array_get(names, *index)) ?: "", name) == 0)
            return true;
    return false;
}

/* The agent lets a call through as it is, so it must get only those that are always allowed. */
static bool is_always_allowed(const json_t *profile, const char *name) {
    const json_t *rules = json_object_get(profile, "syscalls");
    bool is_allowed = member_is(profile, "defaultAction", ALLOW);
    for (size_t i = 0, at; i < json_array_size(rules); i++) {
        if (!find_name(json_array_get(rules, i), name, &at))
            continue;
        if (!is_plain_allow(json_array_get(rules, i)))
            return false;
        is_allowed = true;
    }
    return is_allowed;
}

static void remove_name(json_t *rules, const char *name) {
    for (size_t i = json_array_size(rules), at; i-- > 0;) {
        const json_t *rule = json_array_get(rules, i);
        while (find_name(rule, name, &at))
            json_array_remove(json_object_get(rule, "names"), at);
        if (json_is_array(json_object_get(rule, "names")) &&
            json_array_size(json_object_get(rule, "names")) == 0)
            json_array_remove(rules, i);
    }
}

static int add_rule(json_t *rules, const char *name, const char *action, SyscallCondition when) {
    json_t *rule = json_pack("{s:[s], s:s}", "names", name, "action", action);
    if (when.mask != 0 &&
        json_object_set_new(rule, "args",
                            json_pack("[{s:i, s:I, s:I, s:s}]", "index", (int)when.index, "value",
                                      (json_int_t)when.mask, "valueTwo", (json_int_t)when.value,
                                      "op", "SCMP_CMP_MASKED_EQ")) < 0) {
        json_decref(rule);
        return -ENOMEM;
    }
    return json_array_append_new(rules, rule) < 0 ? -ENOMEM : 0;
}

static int intercept_syscall(json_t *profile, const Syscall *call) {
    json_t *rules = json_object_get(profile, "syscalls");
    const SyscallCondition *when = &call->condition;
    remove_name(rules, call->name);
    int r = add_rule(rules, call->name, NOTIFY, *when);
    /* A rule without a condition would override ours, so each way to miss it is allowed apart. */
    for (uint32_t bit = 1; bit != 0 && r == 0; bit <<= 1)
        if ((when->mask & bit) && !member_is(profile, "defaultAction", ALLOW))
            r = add_rule(rules, call->name, ALLOW,
                         (SyscallCondition){when->index, bit, ~when->value & bit});
    return r;
}

static int complain(const char *path, const char *fault) {
    log_error("%s: %s", path, fault);
    return -EINVAL;
}

/* A profile that has been amended before only gets the node and the listener anew. */
static int amend(json_t *profile, const char *path, const char *runtime_dir,
                 char folder[PATH_MAX]) {
    if (!json_is_string(json_object_get(profile, "defaultAction")))
        return complain(path, "expected a seccomp profile with a \"defaultAction\"");
    const char *other = member_text(profile, "listenerPath", "");
    const bool is_ours = strstr(other, "-containers/" LISTENER_SOCKET);
    if (*other && !is_ours)
        return complain(path, "it has a listenerPath already, and Linux allows a process only one");
    if (!is_ours && !is_always_allowed(profile, "ioctl"))
        return complain(path, "it restricts ioctl; allow that system call without conditions");

    int r = 0;
    if (!json_is_array(json_object_get(profile, "syscalls")))
        r = json_object_set_new(profile, "syscalls", json_array());
    for (size_t i = 0; i < syscall_count && r == 0; i++)
        if (is_always_allowed(profile, syscalls[i].name))
            r = intercept_syscall(profile, &syscalls[i]);
    if (r < 0)
        return complain(path, strerror(ENOMEM));
    r = listener_ensure(folder);
    if (r == 0 && (json_object_set_new(profile, "listenerPath",
                                       json_sprintf("%s/" LISTENER_SOCKET, folder)) ||
                   json_object_set_new(profile, "listenerMetadata", json_string(runtime_dir))))
        return complain(runtime_dir, "JSON cannot hold a path that is not UTF-8");
    return r;
}

static json_t *load(const char *path) {
    json_error_t error;
    json_t *value = json_load_file(path, 0, &error);
    if (!value && error.line > 0)
        log_error("%s:%d: %s", path, error.line, error.text);
    else if (!value)
        log_error("%s", error.text);
    return value;
}

static int save(const json_t *value, const char *path, mode_t mode) {
    AUTO_FREE char *text = json_dumps(value, JSON_INDENT(2));
    const int r = text ? file_write(path, text, strlen(text), mode, FILE_REPLACE) : -ENOMEM;
    if (r < 0)
        log_error("cannot write %s: %s", path, strerror(-r));
    return r;
}

int profile_add_to_bundle(const char *runtime_dir, const char *bundle) {
    char path[PATH_MAX];
    char folder[PATH_MAX];
    struct stat status;
    if (paths_join(path, bundle, "config.json") < 0 || stat(path, &status) < 0)
        return complain(bundle, "expected a bundle with a config.json; `runc spec` writes one");
    json_auto_t *config = load(path);
    if (!config)
        return -EINVAL;
    json_t *platform = json_object_get(config, "linux");
    if (!json_is_object(platform))
        return complain(path, "expected the member \"linux\"");
    if (!json_is_object(json_object_get(platform, "seccomp")))
        json_object_set_new(platform, "seccomp", json_pack("{s:s}", "defaultAction", ALLOW));
    return amend(json_object_get(platform, "seccomp"), path, runtime_dir, folder)
               ?: save(config, path, status.st_mode & ALLPERMS);
}

/* FNV-1a. */
static uint64_t hash_text(uint64_t hash, const char *text) {
    for (; *text; text++)
        hash = (hash ^ (uint8_t)*text) * UINT64_C(0x100000001b3);
    return hash;
}

int profile_write(const char *runtime_dir, const char *base) {
    for (size_t i = 0; i < ARRAY_SIZE(podman_profiles) && !base; i++)
        base = access(podman_profiles[i], F_OK) == 0 ? podman_profiles[i] : NULL;
    if (!base)
        return complain(podman_profiles[1], "podman's seccomp profile is missing; name the profile "
                                            "to start from with --profile, or name a bundle");
    char folder[PATH_MAX];
    json_auto_t *profile = load(base);
    int r = profile ? amend(profile, base, runtime_dir, folder) : -EINVAL;
    if (r < 0)
        return r;

    /* Each content has its own name, so that no command changes the profile of another. */
    AUTO_FREE char *text = json_dumps(profile, 0);
    char name[32];
    char path[PATH_MAX];
    snprintf(name, sizeof name, "%016" PRIx64 ".json",
             hash_text(UINT64_C(0xcbf29ce484222325), text ?: runtime_dir));
    r = paths_join(path, folder, name) ?: save(profile, path, 0600);
    return r ?: puts(path) < 0 || fflush(stdout) != 0 ? complain(path, "cannot print it") : 0;
}
