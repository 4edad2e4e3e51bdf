#include "cli/query/state.h"
#include "base/file.h"
#include "base/json.h"
#include "base/paths.h"
#include <errno.h>
#include <glob.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/stat.h>

enum {
    STATE_MAX_SIZE = 64 << 20
};

json_t *state_read(const char *runtime_dir, const char *name) {
    char path[PATH_MAX];
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (paths_join(path, runtime_dir, name) < 0 || file_read(path, STATE_MAX_SIZE, &text) < 0)
        return NULL;
    return json_loadb((const char *)text.data, text.size, 0, NULL);
}

const char *state_path(char path[PATH_MAX], const json_t *object, const char *key) {
    snprintf(path, PATH_MAX, "%s", member_text(object, key, ""));
    text_from_utf8(path);
    return *path ? path : NULL;
}

/* Resolves as much of the path as exists. */
static void resolve(char out[PATH_MAX], const char *path) {
    char copy[PATH_MAX];
    char folder[PATH_MAX];
    if (realpath(path, out))
        return;
    snprintf(copy, sizeof copy, "%s", path);
    const char *slash = strrchr(path, '/');
    if (!realpath(dirname(copy), folder) || paths_join(out, folder, slash ? slash + 1 : path) < 0)
        snprintf(out, PATH_MAX, "%s", path);
}

bool state_has_conf(const json_t *state, const char *path) {
    char recorded[PATH_MAX];
    char theirs[PATH_MAX];
    char ours[PATH_MAX];
    if (!state_path(recorded, state, "conf"))
        return false;
    resolve(theirs, recorded);
    resolve(ours, path);
    return strcmp(theirs, ours) == 0;
}

static const char *given_name(const json_t *state) {
    return json_is_true(json_object_get(state, "name_is_given")) ? member_text(state, "name", NULL)
                                                                 : NULL;
}

/* Anyone can start a node that claims a conf file, so its user must have a say over that file. */
static bool is_trusted(uid_t user, const char *conf_path) {
    char copy[PATH_MAX];
    snprintf(copy, sizeof copy, "%s", conf_path);
    struct stat folder;
    return user == 0 || user == geteuid() ||
           (stat(dirname(copy), &folder) == 0 && folder.st_uid == user);
}

/* A node's processes work in its runtime folder. */
static json_t *read_state_of(char folder[PATH_MAX], const char *comm_path, const char *conf_path) {
    char link[PATH_MAX];
    snprintf(link, sizeof link, "%.*s/cwd", (int)(strrchr(comm_path, '/') - comm_path), comm_path);
    CLEANUP(buffer_deinit) Buffer comm = {0};
    struct stat process;
    struct stat status;
    if (file_read(comm_path, PATH_MAX, &comm) < 0 ||
        strcmp((const char *)comm.data, SUPERVISOR_NAME "\n") != 0 ||
        stat(comm_path, &process) < 0 || !realpath(link, folder) || stat(folder, &status) < 0 ||
        status.st_uid != process.st_uid || (status.st_mode & (S_IWGRP | S_IWOTH)) ||
        !is_trusted(status.st_uid, conf_path))
        return NULL;
    return state_read(folder, RUNTIME_STATE_FILE);
}

bool state_find_node(char runtime_dir[PATH_MAX], const char *conf_path, const char *name,
                     const char *own_name) {
    CLEANUP(globfree) glob_t processes = {0};
    glob("/proc/[0-9]*/comm", GLOB_NOSORT, NULL, &processes);
    for (size_t i = 0; i < processes.gl_pathc; i++) {
        char folder[PATH_MAX];
        json_auto_t *state = read_state_of(folder, processes.gl_pathv[i], conf_path);
        const bool is_named = strcasecmp(member_text(state, "name", ""), name ?: own_name ?: "") == 0;
        if (state_has_conf(state, conf_path) && (is_named || (!name && !given_name(state)))) {
            memcpy(runtime_dir, folder, PATH_MAX);
            return true;
        }
    }
    return false;
}

int state_load_conf_file(Config **config, const json_t *state, ConfigError *error) {
    char path[PATH_MAX];
    /* A node that started without a file would read the installed one, which its list names. */
    const json_t *listed = json_array_get(json_object_get(state, "files"), 0);
    if (!state_path(path, state, "conf") &&
        (!state_path(path, listed, "path") || access(path, F_OK) < 0))
        return config_parse(config, "", 0, NULL, given_name(state), error);
    /* Reading a pipe could wait for ever. */
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode)) {
        snprintf(error->text, sizeof error->text, "%.1000s: not a regular file", path);
        return -ESPIPE;
    }
    /* A bindermeshd that lists no files does not say where its name came from. */
    return config_load(config, path, listed ? given_name(state) : member_text(state, "name", NULL),
                       error);
}

Config *state_load_config(const char *runtime_dir, const json_t *state) {
    json_auto_t *settings = state_read(runtime_dir, RUNTIME_SETTINGS_FILE);
    CLEANUP(buffer_deinit) Buffer copy = {0};
    Config *config = NULL;
    ConfigError error;
    if (settings && buffer_printf(&copy, "%s", member_text(settings, "conf", "")) == 0) {
        char *text = (char *)copy.data;
        char path[PATH_MAX];
        text_from_utf8(text);
        config_parse(&config, text, strlen(text), state_path(path, state, "conf"), NULL, &error);
    }
    if (!config)
        state_load_conf_file(&config, state, &error);
    return config;
}
