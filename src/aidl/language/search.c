/* Finds an interface by its descriptor, which @Descriptor can make differ from its name. */
#include "aidl/language/internal.h"
#include "base/file.h"
#include <fts.h>
#include <string.h>

enum {
    MAX_SEARCHED_SIZE = 1024 * 1024
};

static AidlDeclaration *find_loaded(const AidlSchema *schema, const char *descriptor) {
    if (aidl_error(schema))
        return NULL;
    AIDL_FOR_EACH (file, schema->files)
        AIDL_FOR_EACH (declaration, file->declarations)
            if (declaration->descriptor && strcmp(declaration->descriptor, descriptor) == 0)
                return declaration;
    return NULL;
}

static bool mentions(const FTSENT *entry, const char *quoted) {
    const char *suffix = strrchr(entry->fts_name, '.');
    CLEANUP(buffer_deinit) Buffer content = {0};
    return entry->fts_info == FTS_F && suffix && strcmp(suffix, ".aidl") == 0 &&
           file_read(entry->fts_path, MAX_SEARCHED_SIZE, &content) == 0 &&
           strstr((const char *)content.data, "@Descriptor") &&
           strstr((const char *)content.data, quoted);
}

static void load_mentions(AidlSchema *schema, const char *folder, const char *quoted) {
    FTS *tree = fts_open((char *[]){(char *)folder, NULL}, FTS_LOGICAL | FTS_NOCHDIR, NULL);
    if (!tree)
        return;
    for (const FTSENT *entry; (entry = fts_read(tree));)
        if (mentions(entry, quoted))
            aidl_add_file(schema, entry->fts_path);
    fts_close(tree);
}

AidlDeclaration *aidl_find_interface(AidlSchema *schema, const char *descriptor) {
    AidlDeclaration *found = aidl_find(schema, descriptor);
    if (found && found->descriptor && strcmp(found->descriptor, descriptor) == 0)
        return found;
    AUTO_FREE char *quoted = NULL;
    if (asprintf(&quoted, "\"%s\"", descriptor) < 0)
        return NULL;
    AIDL_FOR_EACH (folder, schema->folders) {
        if (find_loaded(schema, descriptor))
            break;
        load_mentions(schema, folder->name, quoted);
        aidl_resolve(schema);
    }
    return find_loaded(schema, descriptor);
}
