#include "cli/query/files.h"
#include "base/file.h"
#include "base/json.h"
#include "cli/query/state.h"
#include <errno.h>
#include <sys/stat.h>

static int read_conf(Fingerprint *now, const json_t *state, ConfigError *error) {
    AUTO_CONFIG Config *config = NULL;
    return state_load_conf_file(&config, state, error) ?: fingerprint_config(now, config);
}

static int read_tls_file(Fingerprint *now, const char *path) {
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return -ESPIPE;
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    return file_read(path, TLS_FILE_MAX_SIZE, &bytes) ?: fingerprint_bytes(now, &bytes);
}

static const char *compare(const json_t *recorded, const json_t *state, ConfigError *error) {
    char path[PATH_MAX];
    state_path(path, recorded, "path");
    Fingerprint now = {0};
    const int r = member_is(recorded, "file", "conf") ? read_conf(&now, state, error)
                                                      : read_tls_file(&now, path);
    if (r == -ENOENT || r == -ENOTDIR)
        return "missing";
    if (r < 0 && r != -EACCES)
        return r == -ESPIPE ? "unknown" : "invalid";
    if (r == 0 && member_text(recorded, "digest", NULL))
        return member_is(recorded, "digest", now.digest) ? "same" : "changed";
    if (fingerprint_stat(&now, path) == -EACCES)
        return "unknown";
    if (!member_is(recorded, "stamp", now.stamp))
        return "touched";
    /* The stamp does not cover the drop-ins. */
    return member_is(recorded, "file", "conf") && config_has_drop_ins(path) ? "unknown" : "same";
}

json_t *files_compare(const char *runtime_dir, const json_t *state) {
    json_auto_t *settings = state_read(runtime_dir, RUNTIME_SETTINGS_FILE);
    json_t *files = json_array();
    size_t index;
    json_t *recorded;
    json_array_foreach (json_object_get(settings ?: state, "files"), index, recorded) {
        ConfigError error = {""};
        const char *outcome = compare(recorded, state, &error);
        json_array_append_new(files,
                              json_pack("{sO sO ss so}", "file", json_object_get(recorded, "file"),
                                        "path", json_object_get(recorded, "path"), "state", outcome,
                                        "error", json_of_text(*error.text ? error.text : NULL)));
    }
    return files;
}

bool file_differs(const json_t *file) {
    return !member_is(file, "state", "same") && !member_is(file, "state", "unknown");
}

const char *file_explain(const json_t *file) {
    if (member_is(file, "state", "missing"))
        return "is missing";
    if (member_is(file, "state", "invalid"))
        return "has changed, and cannot be used";
    if (member_is(file, "state", "touched"))
        return "has been written since the node read it";
    return "differs from what the node runs with";
}
