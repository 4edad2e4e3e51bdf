#include "aidl/language/internal.h"
#include "base/file.h"
#include <limits.h>
#include <search.h>
#include <stdarg.h>
#include <string.h>
#include <sys/stat.h>

/* A service's description is input from another host, so all that it can cost has a limit. */
enum {
    MAX_FILE_SIZE = 16 * 1024 * 1024,
    MAX_MEMORY = 256 * 1024 * 1024,
    MAX_DEPTH = 500,
};

typedef struct SchemaBlock {
    struct SchemaBlock *next;
    max_align_t bytes[];
} SchemaBlock;

typedef struct Symbol {
    const char *name;
    AidlPlace place;
    AidlDeclaration *declaration;
    AidlMember *member;
    AidlFile *file;
} Symbol;

/* Returns from a function of schema.h if the schema has failed, now or later in that function. */
#define ON_FAILURE_RETURN(schema, result)                                                          \
    do {                                                                                           \
        if ((schema)->error[0])                                                                    \
            return result;                                                                         \
        if (setjmp((schema)->failure))                                                             \
            return result;                                                                         \
    } while (0)

AidlSchema *aidl_schema_new(void) {
    return calloc(1, sizeof(AidlSchema));
}

static void keep_symbol(UNUSED void *symbol) {
}

void aidl_schema_free(AidlSchema *schema) {
    if (!schema)
        return;
    buffer_deinit(&schema->content);
    tdestroy(schema->symbols, keep_symbol);
    while (schema->blocks) {
        SchemaBlock *block = schema->blocks;
        schema->blocks = block->next;
        free(block);
    }
    free(schema);
}

const char *aidl_error(const AidlSchema *schema) {
    return !schema ? "out of memory" : schema->error[0] ? schema->error : NULL;
}

void schema_fail(AidlSchema *schema, AidlPlace place, const char *format, ...) {
    const int used = !place.path ? 0
                                 : snprintf(schema->error, sizeof schema->error,
                                            "%.600s:%u:%u: ", place.path, place.line, place.column);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(schema->error + used, sizeof schema->error - (size_t)used, format, arguments);
    va_end(arguments);
    longjmp(schema->failure, 1);
}

void *schema_allocate(AidlSchema *schema, size_t size) {
    if (size > MAX_MEMORY - schema->used)
        schema_fail(schema, (AidlPlace){0}, "the interfaces need more than %d MiB of memory",
                    MAX_MEMORY >> 20);
    SchemaBlock *block = calloc(1, sizeof *block + size);
    if (!block)
        schema_fail(schema, (AidlPlace){0}, "out of memory");
    schema->used += size;
    block->next = schema->blocks;
    schema->blocks = block;
    return block->bytes;
}

char *schema_format(AidlSchema *schema, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    const int length = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    const size_t size = length < 0 ? SIZE_MAX : (size_t)length + 1;
    char *text = schema_allocate(schema, size);
    va_start(arguments, format);
    vsnprintf(text, size, format, arguments);
    va_end(arguments);
    return text;
}

void schema_enter(AidlSchema *schema, AidlPlace place) {
    if (++schema->depth > MAX_DEPTH)
        schema_fail(schema, place, "this is nested more than %d deep", MAX_DEPTH);
}

void schema_leave(AidlSchema *schema) {
    schema->depth--;
}

static int compare_symbols(const void *a, const void *b) {
    return strcmp(((const Symbol *)a)->name, ((const Symbol *)b)->name);
}

static const Symbol *find_symbol(AidlSchema *schema, const char *name) {
    static const Symbol none;
    Symbol **found = tfind(&(Symbol){.name = name}, &schema->symbols, compare_symbols);
    return found ? *found : &none;
}

static void define(AidlSchema *schema, const char *shown, Symbol symbol) {
    Symbol *copy = SCHEMA_NEW(schema, Symbol);
    *copy = symbol;
    Symbol **found = tsearch(copy, &schema->symbols, compare_symbols);
    if (!found)
        schema_fail(schema, symbol.place, "out of memory");
    if (*found != copy)
        schema_fail(schema, symbol.place, "\"%s\" is already declared, at %s:%u:%u", shown,
                    (*found)->place.path, (*found)->place.line, (*found)->place.column);
}

void schema_define_type(AidlSchema *schema, AidlDeclaration *declaration) {
    define(schema, declaration->full_name,
           (Symbol){declaration->full_name, declaration->place, .declaration = declaration});
}

void schema_define_member(AidlSchema *schema, const char *sort, AidlMember *member) {
    const char *key =
        schema_format(schema, "%s %s %s", member->owner->full_name, sort, member->name);
    define(schema, member->name, (Symbol){key, member->place, .member = member});
}

AidlMember *schema_member(AidlSchema *schema, const char *sort, const AidlDeclaration *owner,
                          const char *name) {
    return find_symbol(schema, schema_format(schema, "%s %s %s", owner->full_name, sort, name))
        ->member;
}

AidlDeclaration *schema_type(AidlSchema *schema, const char *full_name) {
    return find_symbol(schema, full_name)->declaration;
}

/* A file that is reached by two paths is read once. */
static AidlFile *load_file(AidlSchema *schema, const char *path) {
    struct stat status;
    if (stat(path, &status) < 0)
        schema_fail(schema, (AidlPlace){0}, "%s: %s", path, strerror(errno));
    const char *key =
        schema_format(schema, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    AidlFile *file = find_symbol(schema, key)->file;
    if (file)
        return file;

    /* The schema keeps the buffer, since parsing may jump out of here. */
    schema->content.size = 0;
    const int r = file_read(path, MAX_FILE_SIZE, &schema->content);
    if (r < 0)
        schema_fail(schema, (AidlPlace){0}, "%s: %s", path, strerror(-r));
    file =
        parse_text(schema, path, (const char *)schema->content.data, schema->content.size, false);
    define(schema, path, (Symbol){key, .file = file});
    return file;
}

static char *path_of_name(AidlSchema *schema, const char *name) {
    char *path = schema_format(schema, "%s", name);
    for (char *dot = path; (dot = strchr(dot, '.'));)
        *dot = '/';
    return path;
}

/* The file of a.b.C.D is a/b/C/D.aidl or, if D is nested, a/b/C.aidl. */
AidlDeclaration *schema_load_type(AidlSchema *schema, const char *full_name) {
    char *stem = schema->folders ? path_of_name(schema, full_name) : NULL;
    while (stem && !schema_type(schema, full_name)) {
        AIDL_FOR_EACH (folder, schema->folders) {
            const char *path = schema_format(schema, "%s/%s.aidl", folder->name, stem);
            if (access(path, F_OK) == 0) {
                load_file(schema, path);
                return schema_type(schema, full_name);
            }
        }
        char *slash = strrchr(stem, '/');
        if (!slash)
            break;
        *slash = '\0';
    }
    return schema_type(schema, full_name);
}

static void add_folder(AidlSchema *schema, const char *folder) {
    AidlMember **link = &schema->folders;
    for (; *link; link = &(*link)->next)
        if (strcmp((*link)->name, folder) == 0)
            return;
    const char *name = schema_format(schema, "%s", folder);
    *link = SCHEMA_NEW(schema, AidlMember);
    (*link)->name = name;
}

bool aidl_add_folder(AidlSchema *schema, const char *folder) {
    ON_FAILURE_RETURN(schema, false);
    struct stat status;
    const int error = stat(folder, &status) < 0 ? errno : S_ISDIR(status.st_mode) ? 0 : ENOTDIR;
    if (error)
        schema_fail(schema, (AidlPlace){0}, "%s: %s", folder, strerror(error));
    add_folder(schema, folder);
    return true;
}

/* Cuts "/a/b" off the folder of a file of the package a.b. */
static bool cut_package(char *folder, const char *package_path) {
    const size_t length = strlen(folder);
    const size_t tail = strlen(package_path);
    if (tail == 0)
        return true;
    if (length <= tail || folder[length - tail - 1] != '/' ||
        strcmp(folder + length - tail, package_path) != 0)
        return false;
    folder[length - tail - 1] = '\0';
    return true;
}

static void add_root_of(AidlSchema *schema, const AidlFile *file) {
    const char *package_path = path_of_name(schema, file->package);
    char *folder = schema_format(schema, "%s%s", file->path[0] == '/' ? "" : "./", file->path);
    *strrchr(folder, '/') = '\0';
    char real[PATH_MAX];
    if (cut_package(folder, package_path))
        add_folder(schema, strncmp(folder, "./", 2) == 0 ? folder + 2 : folder);
    else if (realpath(folder, real) && cut_package(real, package_path))
        add_folder(schema, real);
}

AidlFile *aidl_add_file(AidlSchema *schema, const char *path) {
    ON_FAILURE_RETURN(schema, NULL);
    AidlFile *file = load_file(schema, schema_format(schema, "%s", path));
    add_root_of(schema, file);
    return file;
}

bool aidl_add_text(AidlSchema *schema, const char *name, const char *text, size_t size) {
    ON_FAILURE_RETURN(schema, false);
    char *copy = schema_allocate(schema, size + 1);
    if (size > 0)
        memcpy(copy, text, size);
    parse_text(schema, schema_format(schema, "%s", name), copy, size, true);
    return true;
}

static void resolve(AidlSchema *schema) {
    AidlFile *first = schema->files;
    while (first && first->resolved)
        first = first->next;
    /* The list grows as imports are loaded. */
    AIDL_FOR_EACH (file, first) {
        types_check_imports(schema, file);
        AIDL_FOR_EACH (declaration, file->declarations)
            rules_resolve(schema, declaration);
    }
    AIDL_FOR_EACH (file, first)
        AIDL_FOR_EACH (declaration, file->declarations)
            layout_declaration(schema, declaration);
    for (bool spreading = true; spreading;) {
        spreading = false;
        AIDL_FOR_EACH (file, first)
            AIDL_FOR_EACH (declaration, file->declarations)
                spreading |= layout_spread_obstacles(declaration);
    }
    AIDL_FOR_EACH (file, first) {
        AIDL_FOR_EACH (declaration, file->declarations)
            layout_members(schema, declaration);
        file->resolved = true;
    }
}

bool aidl_resolve(AidlSchema *schema) {
    ON_FAILURE_RETURN(schema, false);
    resolve(schema);
    return true;
}

AidlFile *aidl_files(const AidlSchema *schema) {
    return schema->files;
}

AidlDeclaration *aidl_find(AidlSchema *schema, const char *full_name) {
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.";
    ON_FAILURE_RETURN(schema, NULL);
    /* The name may be a service's word, and it becomes a path. */
    if (full_name[strspn(full_name, allowed)] != '\0' || strlen(full_name) > NAME_MAX)
        return NULL;
    AidlDeclaration *declaration = schema_load_type(schema, full_name);
    resolve(schema);
    return declaration;
}

const AidlMember *aidl_member(const AidlMember *members, const char *name) {
    AIDL_FOR_EACH (member, members)
        if (strcmp(member->name, name) == 0)
            return member;
    return NULL;
}

const AidlAnnotation *aidl_annotation(const AidlAnnotation *annotations, const char *name) {
    AIDL_FOR_EACH (annotation, annotations)
        if (strcmp(annotation->name, name) == 0)
            return annotation;
    return NULL;
}
