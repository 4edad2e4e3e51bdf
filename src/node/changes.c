#include "node/changes.h"
#include "base/json.h"
#include <string.h>

/* The printed form has every setting in one spelling. This gives it as {SECTION: {KEY: VALUE}}. */
static json_t *sections_of(const Config *config) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (config_print(config, &text) < 0)
        return NULL;
    json_t *sections = json_object();
    json_t *keys = NULL;
    for (char *rest = (char *)text.data, *line; (line = strsep(&rest, "\n"));) {
        char *value = strstr(line, " =");
        if (*line == '[') {
            line[strlen(line) - 1] = '\0';
            json_object_set_new_nocheck(sections, line + 1, json_object());
            keys = json_object_get(sections, line + 1);
        } else if (value) {
            *value = '\0';
            json_object_set_new(keys, line, json_of_text(value + (value[2] ? 3 : 2)));
        }
    }
    return sections;
}

static void add(json_t *changes, const char *section, const char *key, const char *change,
                json_t *old, json_t *new) {
    json_array_append_new(changes,
                          json_pack("{so ss? ss sO? sO?}", "section", json_of_text(section), "key",
                                    key, "change", change, "old", old, "new", new));
}

static void compare_keys(json_t *changes, const char *section, json_t *old, json_t *new) {
    const char *key;
    json_t *value;
    json_object_foreach (new, key, value) {
        if (!json_equal(value, json_object_get(old, key)))
            add(changes, section, key, "changed", json_object_get(old, key), value);
    }
    json_object_foreach (old, key, value) {
        if (!json_object_get(new, key))
            add(changes, section, key, "changed", value, NULL);
    }
}

/* Order counts: the first peer that has a name serves it, and the first [access] rule applies. */
static void compare_order(json_t *changes, json_t *old, json_t *new) {
    void *before = json_object_iter(old);
    const char *section;
    json_t *keys;
    json_object_foreach (new, section, keys) {
        if (!json_object_get(old, section))
            continue;
        while (!json_object_get(new, json_object_iter_key(before)))
            before = json_object_iter_next(old, before);
        if (strcmp(section, json_object_iter_key(before)) != 0)
            add(changes, section, NULL, "moved", NULL, NULL);
        before = json_object_iter_next(old, before);
    }
}

json_t *changes_between(const Settings *old, const Settings *new) {
    json_auto_t *before = sections_of(old->config);
    json_auto_t *after = sections_of(new->config);
    if (!before || !after)
        return NULL;
    json_t *changes = json_array();
    const char *section;
    json_t *keys;
    json_object_foreach (before, section, keys) {
        if (!json_object_get(after, section))
            add(changes, section, NULL, "removed", NULL, NULL);
    }
    json_object_foreach (after, section, keys) {
        if (json_object_get(before, section))
            compare_keys(changes, section, json_object_get(before, section), keys);
        else
            add(changes, section, NULL, "added", NULL, NULL);
    }
    compare_order(changes, before, after);
    for (TlsFile file = 0; file < TLS_FILE_COUNT; file++)
        if (old->tls[file].size > 0 && new->tls[file].size > 0 &&
            strcmp(old->tls_fingerprints[file].digest, new->tls_fingerprints[file].digest) != 0)
            add(changes, "tls", tls_file_key(file), "replaced", NULL, NULL);
    return changes;
}
