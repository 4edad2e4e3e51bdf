/* The pieces of C that both the header and the source are made of. */
#include "aidl/compiler/generator.h"
#include "base/log.h"
#include <inttypes.h>
#include <stdarg.h>
#include <string.h>

enum {
    LINE_WIDTH = 100
};

void generator_deinit(Generator *generator) {
    for (size_t i = 0; i < generator->texts.size / sizeof(char *); i++)
        free(((char **)generator->texts.data)[i]);
    buffer_deinit(&generator->texts);
}

void *c_keep(Generator *generator, void *memory) {
    if (!memory || buffer_append(&generator->texts, &memory, sizeof memory) < 0) {
        log_error("out of memory");
        exit(EXIT_FAILURE);
    }
    return memory;
}

const char *c_text(Generator *generator, const char *format, ...) {
    char *text = NULL;
    va_list arguments;
    va_start(arguments, format);
    const int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return c_keep(generator, length < 0 ? NULL : text);
}

void c_print(Generator *generator, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vfprintf(generator->out, format, arguments);
    va_end(arguments);
}

AidlObstacle c_method_obstacle(const AidlMember *method) {
    const AidlAnnotation *permission = aidl_annotation(method->annotations, "EnforcePermission");
    if (!permission && !method->implicit)
        permission = aidl_annotation(method->owner->annotations, "EnforcePermission");
    if (!permission)
        return method->obstacle;
    return (AidlObstacle){permission->place,
                          "@EnforcePermission asks for a check that only Android's Java can make"};
}

static const char *array_name(Generator *generator, const AidlType *element) {
    static const char *const names[] = {"bool",   "byte",   "char",   "int", "long", "float",
                                        "double", "string", "object", "fd",  "fd"};
    if (element->table.kind == BM_KIND_POINTER)
        return c_text(generator, "%s_nullable_array",
                      c_type_name(generator, element->element->declaration));
    if (element->declaration && element->table.kind != BM_KIND_OBJECT)
        return c_text(generator, "%s_array", c_type_name(generator, element->declaration));
    return c_text(generator, "bm_%s_array", names[element->table.kind]);
}

static const char *declare(Generator *generator, const AidlType *type, const char *name,
                           bool constant, bool is_item) {
    static const char *const names[] = {
        "bool",   "int8_t",     "uint16_t",  "int32_t", "int64_t", "float",
        "double", "const char", "bm_object", "int",     "int",     "bm_holder",
    };
    const bm_kind kind = type->table.kind;
    if (kind == BM_KIND_FIXED_ARRAY) {
        name = *name == '*' ? c_text(generator, "(%s)", name) : name;
        return declare(generator, type->element,
                       c_text(generator, "%s[%zu]", name, type->table.count), constant, true);
    }
    if (kind == BM_KIND_POINTER || kind == BM_KIND_STRING || kind == BM_KIND_OBJECT) {
        name = c_text(generator, "*%s%s%s", constant ? "const" : "", constant && *name ? " " : "",
                      name);
        return kind == BM_KIND_POINTER ? declare(generator, type->element, name, true, false)
                                       : c_text(generator, "%s %s", names[kind], name);
    }
    const char *base = kind == BM_KIND_ARRAY             ? array_name(generator, type->element)
                       : type->declaration               ? c_type_name(generator, type->declaration)
                       : kind == BM_KIND_BYTE && is_item ? "uint8_t"
                                                         : names[kind];
    return c_text(generator, "%s%s%s%s", constant ? "const " : "", base,
                  *name && *name != '[' ? " " : "", name);
}

const char *c_declare(Generator *generator, const AidlType *type, const char *name, bool constant) {
    return declare(generator, type, name, constant, false);
}

bool c_is_by_address(const AidlType *type, bm_direction direction) {
    return direction != BM_IN || type->table.kind == BM_KIND_FIXED_ARRAY ||
           type->table.kind >= BM_KIND_PARCELABLE;
}

static const char *parameter(Generator *generator, const AidlType *type, const char *name,
                             bm_direction direction) {
    const bool by_address = c_is_by_address(type, direction);
    if (by_address && type->table.kind != BM_KIND_FIXED_ARRAY)
        name = c_text(generator, "*%s", name);
    return c_declare(generator, type, name, by_address && direction == BM_IN);
}

const char **c_parameters(Generator *generator, const AidlMember *method, const char *first,
                          const char *last) {
    const char **items = c_keep(generator, calloc(method->table.count + 3, sizeof(char *)));
    const char **next = items;
    *next++ = first;
    AIDL_FOR_EACH (argument, method->arguments)
        *next++ = parameter(generator, argument->type, c_local_name(generator, argument),
                            argument->direction);
    if (method->type)
        *next++ = parameter(generator, method->type, "result", BM_OUT);
    *next = last;
    return items;
}

void c_print_list(Generator *generator, const char *head, const char *const *items,
                  const char *tail) {
    const size_t start = strlen(head) + 1;
    const size_t indent = start <= LINE_WIDTH / 2 ? start : strspn(head, " ") + 8;
    size_t column = start;
    c_print(generator, "%s(", head);
    for (size_t i = 0; items[i]; i++) {
        const size_t width = strlen(items[i]) + 1;
        const bool wraps =
            column + 1 + width + (items[i + 1] ? 0 : 2) > LINE_WIDTH && column > indent;
        if (wraps)
            c_print(generator, "\n%*s", (int)indent, "");
        column = (wraps ? indent : column + (i > 0)) + width;
        c_print(generator, "%s%s%s", i > 0 && !wraps ? " " : "", items[i], items[i + 1] ? "," : "");
    }
    c_print(generator, ")%s\n", tail);
}

void c_print_method_head(Generator *generator, const AidlMember *method, const char *tail) {
    c_print_list(generator, c_text(generator, "int %s", c_global_name(generator, method)),
                 c_parameters(generator, method, "bm_object *object",
                              method->oneway ? NULL : "bm_parcel **reply"),
                 tail);
}

void c_print_new_head(Generator *generator, const AidlDeclaration *interface, const char *tail) {
    const char *name = c_type_name(generator, interface);
    c_print_list(generator, c_text(generator, "bm_object *%s_new", name),
                 (const char *[]){"bm_connection *connection",
                                  c_text(generator, "const %s_handlers *handlers", name),
                                  "void *userdata", "unsigned flags", NULL},
                 tail);
}

/* Only ASCII, so that no compiler's idea of the character set matters, and no trigraphs. */
const char *c_string(Generator *generator, const char *text) {
    char *literal = c_keep(generator, malloc(4 * strlen(text) + sizeof "\"\""));
    char *out = literal;
    *out++ = '"';
    for (const uint8_t *at = (const uint8_t *)text; *at; at++) {
        if (*at < ' ' || *at > '~')
            out += snprintf(out, sizeof "\\000", "\\%03o", *at);
        else if (*at == '"' || *at == '\\' || (*at == '?' && out[-1] == '?'))
            out += snprintf(out, sizeof "\\?", "\\%c", *at);
        else
            *out++ = (char)*at;
    }
    memcpy(out, "\"", sizeof "\"");
    return literal;
}

const char *c_integer(Generator *generator, bm_kind kind, int64_t number) {
    if (kind == BM_KIND_BOOL)
        return number ? "true" : "false";
    if (number == (kind == BM_KIND_LONG ? INT64_MIN : INT32_MIN))
        return kind == BM_KIND_LONG ? "INT64_MIN" : "INT32_MIN";
    return kind == BM_KIND_LONG ? c_text(generator, "(%sINT64_C(%" PRId64 "))",
                                         number < 0 ? "-" : "", number < 0 ? -number : number)
                                : c_text(generator, "%" PRId64, number);
}

static const char *items_initializer(Generator *generator, const AidlType *element,
                                     const AidlValue *value) {
    const bool is_byte = element->table.kind == BM_KIND_BYTE && !element->declaration;
    CLEANUP(buffer_deinit) Buffer items = {0};
    for (int64_t i = 0; i < value->integer; i++) {
        const char *item = is_byte ? c_text(generator, "%u", (uint8_t)value->items[i].integer)
                                   : c_initializer(generator, element, &value->items[i]);
        if (buffer_printf(&items, "%s%s", i > 0 ? ", " : "", item) < 0)
            c_keep(generator, NULL);
    }
    return c_text(generator, "{%s}", items.data ? (const char *)items.data : "0");
}

const char *c_initializer(Generator *generator, const AidlType *type, const AidlValue *value) {
    char real[AIDL_REAL_SIZE];
    switch (type->table.kind) {
    case BM_KIND_FLOAT:
        return c_text(generator, "%sf", aidl_format_real(real, (float)value->real, true));
    case BM_KIND_DOUBLE:
        return c_text(generator, "%s", aidl_format_real(real, value->real, false));
    case BM_KIND_STRING:
        return c_string(generator, value->text);
    case BM_KIND_FIXED_ARRAY:
        return items_initializer(generator, type->element, value);
    case BM_KIND_POINTER:
        return c_text(generator, "&(%s)%s", c_declare(generator, type->element, "", true),
                      c_initializer(generator, type->element, value));
    case BM_KIND_ARRAY:
        /* An empty one has an unused item, which tells it from null. */
        return c_text(generator, "{(%s)%s, %" PRId64 "}",
                      declare(generator, type->element, "[]", true, true),
                      items_initializer(generator, type->element, value), value->integer);
    default:
        return type->declaration ? c_global_name(generator, value->enumerator)
                                 : c_integer(generator, type->table.kind, value->integer);
    }
}
