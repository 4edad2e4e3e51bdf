/* Binds the names of types, and brings each type into the form that it has in C. */
#include "aidl/language/internal.h"
#include <string.h>

typedef struct Builtin {
    const char *name;
    const char *package; /* from which Java's users import it */
    bm_kind kind;
    bool java_only;
} Builtin;

static const Builtin *find_builtin(const char *name) {
    static const Builtin builtins[] = {
        {"boolean", NULL, BM_KIND_BOOL, false},
        {"byte", NULL, BM_KIND_BYTE, false},
        {"char", NULL, BM_KIND_CHAR, false},
        {"int", NULL, BM_KIND_INT, false},
        {"long", NULL, BM_KIND_LONG, false},
        {"float", NULL, BM_KIND_FLOAT, false},
        {"double", NULL, BM_KIND_DOUBLE, false},
        {"String", "java.lang.", BM_KIND_STRING, false},
        {"IBinder", "android.os.", BM_KIND_OBJECT, false},
        {"IInterface", "android.os.", BM_KIND_OBJECT, true},
        {"FileDescriptor", "java.io.", BM_KIND_FD, false},
        {"ParcelFileDescriptor", "android.os.", BM_KIND_PARCEL_FD, false},
        {"ParcelableHolder", "android.os.", BM_KIND_HOLDER, false},
        {"List", "java.util.", BM_KIND_ARRAY, false},
        {"Map", "java.util.", BM_KIND_PARCELABLE, true},
        {"CharSequence", "java.lang.", BM_KIND_STRING, true},
    };
    for (const Builtin *builtin = builtins; builtin < builtins + ARRAY_SIZE(builtins); builtin++) {
        const size_t length = builtin->package ? strlen(builtin->package) : 0;
        const bool qualified = length > 0 && strncmp(name, builtin->package, length) == 0;
        if (strcmp(name + (qualified ? length : 0), builtin->name) == 0)
            return builtin;
    }
    return NULL;
}

static const char *last_part(const char *name) {
    const char *dot = strrchr(name, '.');
    return dot ? dot + 1 : name;
}

void types_check_imports(AidlSchema *schema, const AidlFile *file) {
    AIDL_FOR_EACH (import, file->imports) {
        if (!find_builtin(import->name) && !schema_load_type(schema, import->name))
            schema_fail(schema, import->place,
                        "cannot find %s; is the root of its tree of packages among the folders?",
                        import->name);
        for (const AidlMember *other = file->imports; other != import; other = other->next)
            if (strcmp(last_part(other->name), last_part(import->name)) == 0 &&
                strcmp(other->name, import->name) != 0)
                schema_fail(schema, import->place, "%s is imported under the same name",
                            other->name);
    }
}

static AidlDeclaration *find_nested(AidlSchema *schema, const AidlDeclaration *scope,
                                    const char *name) {
    AidlDeclaration *found = NULL;
    for (; scope && !found; scope = scope->parent)
        found = schema_type(schema, schema_format(schema, "%s.%s", scope->full_name, name));
    return found;
}

static const char *in_package(AidlSchema *schema, const AidlFile *file, const char *name) {
    return *file->package ? schema_format(schema, "%s.%s", file->package, name) : name;
}

AidlDeclaration *types_find(AidlSchema *schema, const AidlDeclaration *scope, const char *name) {
    AidlDeclaration *found = find_nested(schema, scope, name);
    if (found)
        return found;
    const size_t first = strcspn(name, ".");
    AIDL_FOR_EACH (import, scope->file->imports) {
        const char *last = last_part(import->name);
        if (strlen(last) == first && strncmp(last, name, first) == 0)
            return schema_load_type(schema,
                                    schema_format(schema, "%s%s", import->name, name + first));
    }
    found = schema_load_type(schema, in_package(schema, scope->file, name));
    return found ? found : schema_load_type(schema, name);
}

/* The shortest end of the full name that means this type without any import. */
static const char *shortest_name(AidlSchema *schema, const AidlDeclaration *scope,
                                 const AidlDeclaration *declaration) {
    const char *full_name = declaration->full_name;
    for (const char *at = full_name + strlen(full_name); at > full_name; at--) {
        if (at[-1] != '.' || find_builtin(at))
            continue;
        const AidlDeclaration *found = find_nested(schema, scope, at);
        if ((found ? found : schema_type(schema, in_package(schema, scope->file, at))) ==
            declaration)
            return at;
    }
    return full_name;
}

static void note_use(AidlSchema *schema, AidlFile *file, AidlFile *used) {
    AidlUse **last = &file->uses;
    for (; *last; last = &(*last)->next)
        if ((*last)->file == used)
            return;
    *last = SCHEMA_NEW(schema, AidlUse);
    (*last)->file = used;
}

void types_resolve_backing(AidlSchema *schema, AidlDeclaration *enumeration) {
    const AidlDeclaration *parent = enumeration->parent;
    const AidlAnnotation *backing = aidl_annotation(enumeration->annotations, "Backing");
    bm_kind kind = BM_KIND_BYTE;
    if (parent && parent->tag == enumeration && !aidl_annotation(parent->annotations, "FixedSize"))
        kind = BM_KIND_INT;
    if (backing) {
        const Builtin *builtin = find_builtin(constant_of_annotation(schema, enumeration, backing));
        kind = builtin ? builtin->kind : BM_KIND_BOOL;
        if (kind != BM_KIND_BYTE && kind != BM_KIND_INT && kind != BM_KIND_LONG)
            schema_fail(schema, backing->place, "an enum is backed by byte, int or long");
    }
    enumeration->table.kind = kind;
}

static void bind_declaration(AidlSchema *schema, AidlDeclaration *scope, AidlType *type) {
    if (aidl_member(scope->parameters, type->name))
        schema_fail(schema, type->place, "%s is a type parameter, which AIDL allows in no field",
                    type->name);
    AidlDeclaration *declaration = type->declaration = types_find(schema, scope, type->name);
    if (!declaration)
        schema_fail(schema, type->place, "there is no type \"%s\"", type->name);
    note_use(schema, scope->file, declaration->file);
    type->spelling = shortest_name(schema, scope, declaration);
    if (declaration->form == AIDL_ENUM)
        types_resolve_backing(schema, declaration);
    type->table.kind = declaration->form == AIDL_ENUM        ? declaration->table.kind
                       : declaration->form == AIDL_INTERFACE ? BM_KIND_OBJECT
                       : declaration->form == AIDL_UNION     ? BM_KIND_UNION
                                                             : BM_KIND_PARCELABLE;
}

static AidlType *resolve_part(AidlSchema *schema, AidlDeclaration *scope, AidlType *type) {
    AidlType *resolved = types_resolve(schema, scope, type);
    if (!resolved || resolved->table.kind == BM_KIND_HOLDER)
        schema_fail(schema, type->place, "%s cannot be part of another type", type->name);
    return resolved;
}

/* Type arguments only tell types apart in other languages. Nothing of them is sent. */
static void resolve_named(AidlSchema *schema, AidlDeclaration *scope, AidlType *type) {
    const Builtin *builtin = find_builtin(type->name);
    size_t expected = 0;
    if (builtin) {
        type->table.kind = builtin->kind;
        type->spelling = builtin->name;
        type->is_list = builtin->kind == BM_KIND_ARRAY;
        expected = type->is_list ? 1 : strcmp(builtin->name, "Map") == 0 ? 2 : 0;
    } else {
        bind_declaration(schema, scope, type);
        AIDL_FOR_EACH (parameter, type->declaration->parameters)
            expected++;
    }
    size_t count = 0;
    AIDL_FOR_EACH (argument, type->arguments) {
        AidlType *resolved = resolve_part(schema, scope, argument);
        type->spelling = schema_format(schema, "%s%s%s%s", type->spelling, count++ ? ", " : "<",
                                       resolved->spelling, argument->next ? "" : ">");
        if (type->is_list)
            type->element = resolved;
    }
    if (count != expected && !(builtin && count == 0))
        schema_fail(schema, type->place, "%s takes %zu type arguments, not %zu", type->name,
                    expected, count);

    if (builtin && (builtin->java_only || (type->is_list && !type->element))) {
        type->obstacle.place = type->place;
        type->obstacle.reason = schema_format(schema, "%s%s exists only in Java", builtin->name,
                                              type->is_list ? " without a type argument" : "");
        type->table.kind = type->is_list ? BM_KIND_PARCELABLE : builtin->kind;
    } else if (type->element &&
               (type->element->table.kind <= BM_KIND_DOUBLE || type->element->element)) {
        schema_fail(schema, type->place, "a List cannot hold %s%s", type->element->spelling,
                    type->element->element ? "" : "; use an array");
    }
}

static void resolve_array(AidlSchema *schema, AidlDeclaration *scope, AidlType *type) {
    AidlType *element = type->element = resolve_part(schema, scope, type->element);
    if (element->element && (!type->length || !element->length))
        schema_fail(schema, type->place, "only arrays of fixed size can hold arrays");
    type->table.kind = type->length ? BM_KIND_FIXED_ARRAY : BM_KIND_ARRAY;
    const char *length = "";
    if (type->length) {
        const AidlValue value = constant_evaluate(schema, scope, type->length);
        if (value.kind > BM_KIND_LONG || value.integer < 1 || value.integer > INT32_MAX)
            schema_fail(schema, type->length->place, "an array's size is a positive int");
        type->table.count = (size_t)value.integer;
        length = schema_format(schema, "%zu", type->table.count);
    }
    const AidlType *base = element;
    while (base->element)
        base = base->element;
    type->spelling = schema_format(schema, "%s[%s]%s", base->spelling, length,
                                   element->spelling + strlen(base->spelling));
}

/* The elements of an array that may be null may be null too, unless they are numbers. */
static AidlType *make_nullable(AidlSchema *schema, AidlType *type) {
    AidlType **leaf = &type;
    while ((*leaf)->element)
        leaf = &(*leaf)->element;
    if (*leaf != type)
        *leaf = make_nullable(schema, *leaf);

    const bm_kind kind = type->table.kind;
    if (kind != BM_KIND_PARCELABLE && kind != BM_KIND_UNION && kind != BM_KIND_FIXED_ARRAY) {
        if (kind > BM_KIND_DOUBLE && kind != BM_KIND_FD)
            type->table.flags |= BM_NULLABLE;
        return type;
    }
    AidlType *pointer = SCHEMA_NEW(schema, AidlType);
    *pointer = (AidlType){.place = type->place, .element = type, .spelling = type->spelling};
    pointer->table = (bm_type){.kind = BM_KIND_POINTER, .flags = BM_NULLABLE};
    return pointer;
}

AidlType *types_resolve(AidlSchema *schema, AidlDeclaration *scope, AidlType *type) {
    if (type->name && strcmp(type->name, "void") == 0 && !type->arguments)
        return NULL;
    (type->name ? resolve_named : resolve_array)(schema, scope, type);

    const AidlType *leaf = type;
    while (leaf->element)
        leaf = leaf->element;
    const AidlAnnotation *utf8 = aidl_annotation(type->annotations, "utf8InCpp");
    if (utf8 && leaf->table.kind != BM_KIND_STRING)
        schema_fail(schema, utf8->place, "@utf8InCpp applies to String, not to %s", type->spelling);
    const AidlAnnotation *nullable = aidl_annotation(type->annotations, "nullable");
    if (!nullable)
        return type;
    if (type->table.kind <= BM_KIND_DOUBLE || type->table.kind == BM_KIND_HOLDER)
        schema_fail(schema, nullable->place, "%s cannot be @nullable", type->spelling);
    type = make_nullable(schema, type);
    type->spelling = schema_format(schema, "@nullable %s", type->spelling);
    return type;
}
