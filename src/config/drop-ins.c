/* The files of conf.d, which are read after the conf file and may add to its sections. */
#include "base/file.h"
#include "config/schema.h"
#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#define DROP_IN_FOLDER "conf.d"
#define DROP_IN_SUFFIX ".conf"

/* Editors, dpkg and macOS leave their copies under other names, or hidden ones. */
static int is_drop_in(const struct dirent *entry) {
    const char *dot = strrchr(entry->d_name, '.');
    return entry->d_name[0] != '.' && dot && strcmp(dot, DROP_IN_SUFFIX) == 0;
}

/* Not alphasort: every node must find the same order, whatever its locale. */
static int compare_names(const struct dirent **a, const struct dirent **b) {
    return strcmp((*a)->d_name, (*b)->d_name);
}

static int refuse(const Parser *parser, const char *path, const char *reason) {
    snprintf(parser->error->text, sizeof parser->error->text, "%.1000s: cannot use it: %s", path,
             reason);
    return -EINVAL;
}

/* Callers take -ENOENT to be about the conf file itself. */
static int fail_to_read(const Parser *parser, const char *path, int error) {
    const int r = refuse(parser, path, strerror(-error));
    return error == -EACCES ? error : r;
}

static int read_drop_in(Parser *parser, const char *folder, const char *name) {
    char *path = parser_allocate(parser, strlen(folder) + strlen(name) + 2, 1);
    if (!path)
        return -ENOMEM;
    stpcpy(stpcpy(stpcpy(path, folder), "/"), name);
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    const int r = file_read(path, CONFIG_MAX_SIZE, &bytes);
    if (r == -EISDIR)
        return 0;
    return r < 0 ? fail_to_read(parser, path, r)
                 : parser_read_file(parser, path, bytes.data, bytes.size);
}

/* Beside a conf file in /tmp, anybody could make the folder and have root run a [service]. */
static bool is_trusted(const char *folder, const char *conf_path) {
    struct stat own;
    struct stat conf;
    return lstat(folder, &own) == 0 && stat(conf_path, &conf) == 0 &&
           (own.st_uid == 0 || own.st_uid == geteuid() || own.st_uid == conf.st_uid);
}

static void find_folder(char folder[PATH_MAX], const char *conf_path) {
    const char *slash = strrchr(conf_path, '/');
    snprintf(folder, PATH_MAX, "%.*s" DROP_IN_FOLDER, slash ? (int)(slash + 1 - conf_path) : 0,
             conf_path);
}

int drop_ins_read(Parser *parser, const char *conf_path) {
    char folder[PATH_MAX];
    find_folder(folder, conf_path);
    struct dirent **entries = NULL;
    const int count = scandir(folder, &entries, is_drop_in, compare_names);
    if (count < 0)
        return errno == ENOENT || errno == ENOTDIR ? 0 : fail_to_read(parser, folder, -errno);
    int r = 0;
    if (count > 0 && !is_trusted(folder, conf_path))
        r = refuse(parser, folder, "it belongs to neither root nor the conf file's owner");
    for (int i = 0; i < count; i++) {
        r = r ?: read_drop_in(parser, folder, entries[i]->d_name);
        free(entries[i]);
    }
    free(entries);
    return r;
}

int config_list_files(const char *path, Buffer *paths) {
    char folder[PATH_MAX];
    find_folder(folder, path);
    struct dirent **entries = NULL;
    const int count = scandir(folder, &entries, is_drop_in, compare_names);
    if (count < 0 && errno != ENOENT && errno != ENOTDIR)
        return -errno;
    int r = buffer_append(paths, path, strlen(path) + 1);
    for (int i = 0; i < count; i++) {
        char file[PATH_MAX + NAME_MAX + 2];
        struct stat status;
        snprintf(file, sizeof file, "%s/%s", folder, entries[i]->d_name);
        if (r == 0 && (stat(file, &status) < 0 || !S_ISDIR(status.st_mode)))
            r = buffer_append(paths, file, strlen(file) + 1);
        free(entries[i]);
    }
    free(entries);
    return r ?: buffer_append(paths, "", 1);
}

bool config_has_drop_ins(const char *conf_path) {
    char folder[PATH_MAX];
    find_folder(folder, conf_path);
    DIR *entries = opendir(folder);
    if (!entries)
        return false;
    const struct dirent *entry = NULL;
    while ((entry = readdir(entries)) && !is_drop_in(entry))
        continue;
    const bool found = entry != NULL;
    closedir(entries);
    return found;
}

int drop_ins_merge(Parser *parser, Section *first, Section *later) {
    LIST_FOR_EACH (entry, &later->entries, Entry, link) {
        Entry *old = (Entry *)section_find(first, entry->key);
        if (old && parser_note(parser, entry->line, "\"%s\" replaces that of %s", entry->key,
                               parser_cite(parser, old->line, entry->line).text) < 0)
            return -ENOMEM;
        if (old)
            list_unlink(&old->link);
        list_unlink(&entry->link);
        list_append(&first->entries, &entry->link);
    }
    first->line = later->line;
    list_unlink(&later->link);
    return 0;
}
