/* A file's source: the tables of its types and methods, and the typed functions around them. */
#include "aidl/compiler/generator.h"
#include <inttypes.h>
#include <string.h>

static const char *type_flags(unsigned flags) {
    if (flags & BM_VINTF)
        return flags & BM_PLAIN ? "BM_VINTF | BM_PLAIN" : "BM_VINTF";
    return flags & BM_PLAIN ? "BM_PLAIN" : flags & BM_NULLABLE ? "BM_NULLABLE" : "0";
}

static const char *table_of(Generator *generator, const AidlType *type) {
    static const char *const kinds[] = {"BOOL",   "BYTE",   "CHAR",   "INT", "LONG",      "FLOAT",
                                        "DOUBLE", "STRING", "OBJECT", "FD",  "PARCEL_FD", "HOLDER"};
    const bm_kind kind = type->table.kind;
    const char *flags = type_flags(type->table.flags);
    if (kind <= BM_KIND_DOUBLE)
        return c_text(generator, "BM_TYPE_%s", kinds[kind]);
    if (kind <= BM_KIND_HOLDER)
        return c_text(generator, "BM_TYPE_%s(%s)", kinds[kind], flags);
    if (kind >= BM_KIND_PARCELABLE)
        return c_text(generator, "&%s_type", c_type_name(generator, type->declaration));
    const char *element = table_of(generator, type->element);
    if (kind == BM_KIND_FIXED_ARRAY)
        return c_text(generator, "BM_TYPE_FIXED_ARRAY(%s, %zu, %s)",
                      c_declare(generator, type, "", false), type->table.count, element);
    return kind == BM_KIND_ARRAY ? c_text(generator, "BM_TYPE_ARRAY(%s, %s)", flags, element)
                                 : c_text(generator, "BM_TYPE_POINTER(%s)", element);
}

static void print_field(Generator *generator, const AidlMember *field) {
    c_print(generator, "        {\"%s\", %s,\n         offsetof(%s, %s), ", field->name,
            table_of(generator, field->type), c_type_name(generator, field->owner),
            c_local_name(generator, field));
    if (!field->value) {
        c_print(generator, "NULL},\n");
        return;
    }
    const char *value = c_initializer(generator, field->type, field->value);
    c_print(generator, *value == '{' ? "&(%s)%s},\n" : "&(%s){%s}},\n",
            c_declare(generator, field->type, "", true), value);
}

static void print_record(Generator *generator, const AidlDeclaration *record) {
    const char *name = c_type_name(generator, record);
    c_print(generator,
            "\nconst bm_type %s_type = {\n    .name = \"%s\",\n    .kind = BM_KIND_%s,\n"
            "    .flags = %s,\n    .size = sizeof(%s),\n    .count = %zu,\n",
            name, record->full_name, record->tag ? "UNION" : "PARCELABLE",
            type_flags(record->table.flags), name, record->table.count);
    if (record->tag)
        c_print(generator, "    .element = BM_TYPE_%s,\n",
                record->tag->table.kind == BM_KIND_BYTE ? "BYTE" : "INT");
    if (record->fields) {
        c_print(generator, "    .fields = (const bm_field[]){\n");
        AIDL_FOR_EACH (field, record->fields)
            print_field(generator, field);
        c_print(generator, "    },\n");
    }
    c_print(generator, "};\n");
    c_print(generator, "\nvoid %s_init(%s *value) {\n    bm_value_init(&%s_type, value);\n}\n",
            name, name, name);
    c_print(generator,
            "\nint %s_copy(bm_parcel *owner, const %s *value, %s *copy) {\n"
            "    return bm_value_copy(owner, &%s_type, value, copy);\n}\n",
            name, name, name, name);
    c_print(generator,
            "\nint %s_write(bm_parcel *parcel, const %s *value) {\n"
            "    return bm_value_write(parcel, &%s_type, value);\n}\n",
            name, name, name);
    c_print(generator,
            "\nint %s_read(bm_parcel *parcel, %s *value) {\n"
            "    return bm_value_read(parcel, &%s_type, value);\n}\n",
            name, name, name);
}

static void print_server(Generator *generator, const AidlMember *method) {
    const char *handler = c_local_name(generator, method);
    const char **items = c_keep(generator, calloc(method->table.count + 2, sizeof(char *)));
    size_t count = 0;
    size_t index = method->type ? 1 : 0;
    items[count++] = "call";
    AIDL_FOR_EACH (argument, method->arguments)
        items[count++] = c_is_by_address(argument->type, argument->direction)
                             ? c_text(generator, "values[%zu]", index++)
                             : c_text(generator, "*(%s)values[%zu]",
                                      c_declare(generator, argument->type, "*", false), index++);
    items[count] = method->type ? "values[0]" : NULL;

    c_print(generator, "\n");
    c_print_list(
        generator, c_text(generator, "static int serve_%s", c_global_name(generator, method)),
        (const char *[]){"const void *table", "bm_incoming *call", "void *const *values", NULL},
        " {");
    c_print(generator,
            "    const %s_handlers *handlers = table;\n%s"
            "    if (!handlers->%s)\n        return BM_UNKNOWN_TRANSACTION;\n",
            c_type_name(generator, method->owner), index ? "" : "    (void)values;\n", handler);
    c_print_list(generator, c_text(generator, "    return (handlers->%s)", handler), items, ";\n}");
}

static void print_argument(Generator *generator, const char *name, bm_direction direction,
                           const AidlType *type) {
    c_print(generator, "         {\"%s\", BM_%s, %s},\n", name,
            direction == BM_IN      ? "IN"
            : direction == BM_OUT   ? "OUT"
            : direction == BM_INOUT ? "INOUT"
                                    : "OUT_ARRAY",
            table_of(generator, type));
}

static void print_method_table(Generator *generator, const AidlMember *method) {
    const bm_method *table = &method->table;
    c_print(generator, "    {.name = \"%s\",\n     .code = %" PRIu32 ",\n", method->name,
            table->code);
    if (table->flags)
        c_print(generator, "     .flags = %s,\n",
                table->flags == BM_ONEWAY          ? "BM_ONEWAY"
                : table->flags == BM_CLEAR_BUFFERS ? "BM_CLEAR_BUFFERS"
                                                   : "BM_ONEWAY | BM_CLEAR_BUFFERS");
    if (!method->implicit)
        c_print(generator, "     .serve = serve_%s,\n", c_global_name(generator, method));
    c_print(generator, "     .count = %zu", table->count);
    if (table->count > 0)
        c_print(generator, ",\n     .arguments = (const bm_argument[]){\n");
    if (method->type)
        print_argument(generator, "result", BM_OUT, method->type);
    AIDL_FOR_EACH (argument, method->arguments)
        print_argument(generator, argument->name, argument->direction, argument->type);
    c_print(generator, "%s},\n", table->count > 0 ? "     }" : "");
}

static void print_client(Generator *generator, const AidlMember *method, size_t index) {
    const char *name = c_type_name(generator, method->owner);
    const char *values = method->type ? "result" : "";
    AIDL_FOR_EACH (argument, method->arguments)
        values = c_text(generator, "%s%s%s%s", values, *values ? ", " : "",
                        c_is_by_address(argument->type, argument->direction) ? "" : "&",
                        c_local_name(generator, argument));
    c_print(generator, "\n");
    c_print_method_head(generator, method, " {");
    c_print_list(generator, "    return bm_invoke",
                 (const char *[]){
                     "object",
                     c_text(generator, "%s_DESCRIPTOR", name),
                     c_text(generator, "&methods_of_%s[%zu]", name, index),
                     *values ? c_text(generator, "(const void *[]){%s}", values) : "NULL",
                     method->oneway ? "NULL" : "reply",
                     NULL,
                 },
                 ";\n}");
}

static void print_interface(Generator *generator, const AidlDeclaration *interface) {
    const char *name = c_type_name(generator, interface);
    AIDL_FOR_EACH (method, interface->methods)
        if (!method->implicit && !c_method_obstacle(method).reason)
            print_server(generator, method);
    c_print(generator, "\nstatic const bm_method methods_of_%s[] = {\n", name);
    AIDL_FOR_EACH (method, interface->methods)
        if (!c_method_obstacle(method).reason)
            print_method_table(generator, method);
    c_print(generator, "};\n");
    size_t count = 0;
    AIDL_FOR_EACH (method, interface->methods)
        if (!c_method_obstacle(method).reason)
            print_client(generator, method, count++);

    c_print(generator, "\nconst bm_interface %s_interface = {\n    .descriptor = %s_DESCRIPTOR,\n",
            name, name);
    if (interface->table.flags & BM_VINTF)
        c_print(generator, "    .flags = BM_VINTF,\n");
    if (generator->version)
        c_print(generator, "    .version = %s_VERSION,\n", name);
    if (generator->hash)
        c_print(generator, "    .hash = %s_HASH,\n", name);
    c_print(generator,
            "    .count = %zu,\n    .methods = methods_of_%s,\n"
            "    .description = description_of_%s,\n};\n\n",
            count, name, c_file_name(generator, interface->file));
    c_print_new_head(generator, interface, " {");
    c_print(
        generator,
        "    return bm_interface_new(connection, &%s_interface, handlers, userdata, flags);\n}\n",
        name);
}

static void print_description(Generator *generator, const AidlFile *file) {
    char *rest = c_keep(generator, aidl_description(file));
    c_print(generator,
            "\n/* What a service tells `bindermesh describe` and `bindermesh call`. */\n"
            "static const char *const description_of_%s[] = {\n",
            c_file_name(generator, file));
    for (const char *line; (line = strtok_r(rest, "\n", &rest));)
        c_print(generator, "    %s,\n", c_string(generator, line));
    c_print(generator, "    NULL,\n};\n");
}

void generate_source(Generator *generator, const AidlFile *file) {
    c_print(generator, "/* Written by bindermesh-aidl for %s. Do not edit. */\n#include \"%s.h\"\n",
            file->declarations->full_name, c_file_name(generator, file));
    bool described = false;
    AIDL_FOR_EACH (declaration, file->declarations) {
        if (c_is_record(declaration))
            print_record(generator, declaration);
        if (declaration->form != AIDL_INTERFACE)
            continue;
        if (!described)
            print_description(generator, file);
        described = true;
        print_interface(generator, declaration);
    }
}
