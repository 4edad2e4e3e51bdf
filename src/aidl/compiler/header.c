/*
 * A file's header. Files that need each other cannot simply include each other, so each of their
 * headers has the types of them all, under one guard.
 */
#include "aidl/compiler/generator.h"
#include "base/text.h"
#include <string.h>

/* A set of files, by their index. */
static bool *new_file_set(Generator *generator) {
    size_t count = 1;
    AIDL_FOR_EACH (file, aidl_files(generator->schema))
        count++;
    return c_keep(generator, calloc(count, sizeof(bool)));
}

static void add_needs(const AidlFile *file, bool *set, bool indirect);

static void add_need(const AidlType *type, bool *set, bool indirect) {
    while (type && type->element)
        type = type->element;
    if (!type || !type->declaration || set[type->declaration->file->index])
        return;
    set[type->declaration->file->index] = true;
    if (indirect)
        add_needs(type->declaration->file, set, indirect);
}

static void add_needs(const AidlFile *file, bool *set, bool indirect) {
    AIDL_FOR_EACH (declaration, file->declarations) {
        AIDL_FOR_EACH (constant, declaration->constants)
            add_need(constant->type, set, indirect);
        AIDL_FOR_EACH (field, c_is_record(declaration) ? declaration->fields : NULL)
            add_need(field->type, set, indirect);
        AIDL_FOR_EACH (method, declaration->methods) {
            if (c_method_obstacle(method).reason)
                continue;
            add_need(method->type, set, indirect);
            AIDL_FOR_EACH (argument, method->arguments)
                add_need(argument->type, set, indirect);
        }
    }
}

/* The file, and those that it needs and that need it. */
static const bool *find_cycle(Generator *generator, const AidlFile *file) {
    bool *cycle = new_file_set(generator);
    add_needs(file, cycle, true);
    AIDL_FOR_EACH (other, aidl_files(generator->schema)) {
        if (!cycle[other->index])
            continue;
        bool *needs = new_file_set(generator);
        add_needs(other, needs, true);
        cycle[other->index] = needs[file->index];
    }
    cycle[file->index] = true;
    return cycle;
}

static void print_comment(Generator *generator, const char *comment, const char *indent) {
    if (!comment)
        return;
    char *rest = c_keep(generator, strdup(comment));
    for (char *at = rest; *at; at++)
        if (*at == '\t' || (at[0] == '/' && at[1] == '*') || (at[0] == '?' && at[1] == '?'))
            *at = ' ';
    const char *start = c_text(generator, "%s/* ", indent);
    bool printed = false;
    for (char *line; (line = strtok_r(rest, "\r\n", &rest));) {
        line += strspn(line, " *");
        size_t length = strlen(line);
        while (length > 0 && strchr(" *", line[length - 1]))
            length--;
        if (length == 0)
            continue;
        char *safe = c_keep(generator, malloc(4 * length + 1));
        c_print(generator, "%s%s", start, text_escape(safe, 4 * length + 1, line, length));
        start = c_text(generator, "\n%s * ", indent);
        printed = true;
    }
    c_print(generator, "%s", printed ? " */\n" : "");
}

static void print_enum(Generator *generator, const AidlDeclaration *enumeration) {
    const char *name = c_type_name(generator, enumeration);
    const bm_kind kind = enumeration->table.kind;
    const bool wide = kind == BM_KIND_LONG;
    print_comment(generator, enumeration->comment, "");
    c_print(generator, "typedef int%zu_t %s;\n%s", 8 * enumeration->table.size, name,
            wide ? "" : "enum {\n");
    AIDL_FOR_EACH (enumerator, enumeration->constants) {
        print_comment(generator, enumerator->comment, wide ? "" : "    ");
        c_print(generator, wide ? "#define %s %s\n" : "    %s = %s,\n",
                c_global_name(generator, enumerator),
                c_integer(generator, kind, enumerator->value->integer));
    }
    c_print(generator, "%sBM_DEFINE_ARRAY(%s_array, %s);\n\n", wide ? "" : "};\n", name, name);
}

static void print_type_names(Generator *generator, const AidlDeclaration *declaration) {
    const char *name = c_type_name(generator, declaration);
    if (declaration->form == AIDL_ENUM)
        print_enum(generator, declaration);
    if (c_is_record(declaration))
        c_print(generator,
                "typedef struct %s %s;\n"
                "BM_DEFINE_ARRAY(%s_array, %s);\n"
                "BM_DEFINE_ARRAY(%s_nullable_array, const %s *);\n\n",
                name, name, name, name, name, name);
}

/* First come the structs that it contains. `done` has the declarations that are printed. */
static void print_struct(Generator *generator, const AidlDeclaration *record, const bool *cycle,
                         Buffer *done) {
    if (!c_is_record(record) || !cycle[record->file->index])
        return;
    for (size_t i = 0; i < done->size / sizeof record; i++)
        if (((const AidlDeclaration **)done->data)[i] == record)
            return;
    if (buffer_append(done, &record, sizeof record) < 0)
        c_keep(generator, NULL);
    AIDL_FOR_EACH (field, record->fields) {
        const AidlType *type = field->type;
        while (type->length)
            type = type->element;
        if (type->declaration)
            print_struct(generator, type->declaration, cycle, done);
    }

    const char *indent = record->tag ? "        " : "    ";
    print_comment(generator, record->comment, "");
    c_print(generator, "struct %s {\n", c_type_name(generator, record));
    if (record->tag)
        c_print(generator, "    %s tag;\n    union {\n", c_type_name(generator, record->tag));
    if (!record->fields)
        c_print(generator, "    char unused; /* C has no empty struct */\n");
    AIDL_FOR_EACH (field, record->fields) {
        print_comment(generator, field->comment, indent);
        c_print(generator, "%s%s;\n", indent,
                c_declare(generator, field->type, c_local_name(generator, field), false));
    }
    c_print(generator, "%s};\n\n", record->tag ? "    };\n" : "");
}

static void print_types(Generator *generator, const bool *cycle) {
    CLEANUP(buffer_deinit) Buffer done = {0};
    AIDL_FOR_EACH (file, aidl_files(generator->schema))
        AIDL_FOR_EACH (declaration, cycle[file->index] ? file->declarations : NULL)
            print_type_names(generator, declaration);
    AIDL_FOR_EACH (file, aidl_files(generator->schema))
        AIDL_FOR_EACH (declaration, file->declarations)
            print_struct(generator, declaration, cycle, &done);
}

static void print_constants(Generator *generator, const AidlDeclaration *declaration) {
    AIDL_FOR_EACH (constant, declaration->constants) {
        const char *value = c_initializer(generator, constant->type, constant->value);
        print_comment(generator, constant->comment, "");
        c_print(generator, *value == '-' ? "#define %s (%s)\n" : "#define %s %s\n",
                c_global_name(generator, constant), value);
    }
    c_print(generator, "%s", declaration->constants ? "\n" : "");
}

static void print_record_functions(Generator *generator, const AidlDeclaration *record) {
    const char *name = c_type_name(generator, record);
    c_print(generator, "extern const bm_type %s_type;\n", name);
    c_print(generator, "void %s_init(%s *value);\n", name, name);
    c_print(generator, "int %s_copy(bm_parcel *owner, const %s *value, %s *copy);\n", name, name,
            name);
    c_print(generator, "int %s_write(bm_parcel *parcel, const %s *value);\n", name, name);
    c_print(generator, "int %s_read(bm_parcel *parcel, %s *value);\n\n", name, name);
}

static void print_handlers(Generator *generator, const AidlDeclaration *interface) {
    const char *name = c_type_name(generator, interface);
    bool any = false;
    c_print(generator,
            "/* The service's side. A method whose handler is NULL is unknown to callers. */\n"
            "typedef struct %s_handlers {\n",
            name);
    AIDL_FOR_EACH (method, interface->methods) {
        if (method->implicit || c_method_obstacle(method).reason)
            continue;
        c_print_list(generator, c_text(generator, "    int (*%s)", c_local_name(generator, method)),
                     c_parameters(generator, method, "bm_incoming *call", NULL), ";");
        any = true;
    }
    c_print(generator, "%s} %s_handlers;\n\n",
            any ? "" : "    char unused; /* C has no empty struct */\n", name);
    c_print(generator,
            "extern const bm_interface %s_interface;\n"
            "/* As bm_object_new. The handlers must outlive the object. */\n",
            name);
    c_print_new_head(generator, interface, ";\n");
}

static void print_interface(Generator *generator, const AidlDeclaration *interface) {
    const char *name = c_type_name(generator, interface);
    print_comment(generator, interface->comment, "");
    c_print(generator, "#define %s_DESCRIPTOR %s\n", name,
            c_string(generator, interface->descriptor));
    if (generator->version)
        c_print(generator, "#define %s_VERSION %d\n", name, generator->version);
    if (generator->hash)
        c_print(generator, "#define %s_HASH %s\n", name, c_string(generator, generator->hash));
    c_print(
        generator,
        "\n/* The client's side. Results belong to *reply: free it with bm_parcel_free. */\n\n");
    AIDL_FOR_EACH (method, interface->methods) {
        const char *obstacle = c_method_obstacle(method).reason;
        if (obstacle) {
            c_print(generator, "/* %s is left out: %s. */\n", method->name, obstacle);
            continue;
        }
        print_comment(generator, method->comment, "");
        c_print_method_head(generator, method, ";");
    }
    c_print(generator, "\n");
    print_handlers(generator, interface);
}

void generate_header(Generator *generator, const AidlFile *file) {
    const bool *cycle = find_cycle(generator, file);
    bool *needs = new_file_set(generator);
    const char *guard = NULL;
    size_t members = 0;
    AIDL_FOR_EACH (other, aidl_files(generator->schema)) {
        if (!cycle[other->index])
            continue;
        add_needs(other, needs, false);
        const char *name = c_file_name(generator, other);
        guard = guard && strcmp(guard, name) < 0 ? guard : name;
        members++;
    }

    const char *name = c_file_name(generator, file);
    c_print(generator,
            "/* Written by bindermesh-aidl for %s. Do not edit. */\n"
            "#ifndef AIDL_%s_H\n#define AIDL_%s_H\n\n#include <bindermesh/bindermesh.h>\n",
            file->declarations->full_name, name, name);
    AIDL_FOR_EACH (other, aidl_files(generator->schema))
        if (needs[other->index] && !cycle[other->index])
            c_print(generator, "#include \"%s.h\"\n", c_file_name(generator, other));
    c_print(generator, "\n#ifdef __cplusplus\nextern \"C\" {\n#endif\n\n");

    if (members > 1)
        c_print(generator,
                "/* The types of several files that need each other. */\n"
                "#ifndef AIDL_%s_TYPES\n#define AIDL_%s_TYPES\n\n",
                guard, guard);
    print_types(generator, cycle);
    c_print(generator, "%s", members > 1 ? "#endif\n\n" : "");
    AIDL_FOR_EACH (declaration, file->declarations) {
        if (declaration->form != AIDL_ENUM)
            print_constants(generator, declaration);
        if (c_is_record(declaration))
            print_record_functions(generator, declaration);
        if (declaration->form == AIDL_INTERFACE)
            print_interface(generator, declaration);
    }

    c_print(generator, "#ifdef __cplusplus\n}\n#endif\n\n");
    AIDL_FOR_EACH (other, aidl_files(generator->schema))
        if (cycle[other->index] && other != file)
            c_print(generator, "#include \"%s.h\"\n", c_file_name(generator, other));
    c_print(generator, "#endif\n");
}
