/* Writes a schema back as AIDL. This is what `describe` shows, and what a service says of itself.
 */
#include "aidl/language/schema.h"
#include "client/format/flat.h"
#include <inttypes.h>
#include <string.h>

char *aidl_format_real(char out[AIDL_REAL_SIZE], double value, bool single) {
    for (int digits = single ? 6 : 15; digits <= 17; digits++) {
        snprintf(out, AIDL_REAL_SIZE, "%.*g", digits, value);
        if (single ? strtof(out, NULL) == (float)value : strtod(out, NULL) == value)
            break;
    }
    if (!strpbrk(out, ".e"))
        memcpy(out + strlen(out), ".0", sizeof ".0");
    return out;
}

const char *aidl_direction_name(bm_direction direction) {
    return direction == BM_IN ? "in" : direction == BM_INOUT ? "inout" : "out";
}

const char *aidl_form_name(AidlForm form) {
    static const char *const names[] = {"interface", "parcelable", "union", "enum", "parcelable"};
    return names[form];
}

static void print_integer(int64_t number, FILE *out) {
    if (number == INT64_MIN)
        fputs("0x8000000000000000", out);
    else
        fprintf(out, "%" PRId64, number);
}

static void print_value(const AidlType *type, const AidlValue *value, FILE *out) {
    char text[AIDL_REAL_SIZE] = "\\0";
    const bm_kind kind = type->table.kind;
    if (type->declaration) {
        fprintf(out, "%s.%s", type->spelling, value->enumerator->name);
    } else if (kind == BM_KIND_BOOL) {
        fputs(value->integer ? "true" : "false", out);
    } else if (kind == BM_KIND_CHAR) {
        const uint16_t unit = (uint16_t)value->integer;
        const String16 character = {&unit, 1};
        if (unit != 0)
            string16_to_utf8(character, text, sizeof text);
        fprintf(out, "'%s'", text);
    } else if (kind <= BM_KIND_LONG) {
        print_integer(value->integer, out);
    } else if (kind <= BM_KIND_DOUBLE) {
        fputs(aidl_format_real(text, value->real, false), out);
        fputs(kind == BM_KIND_FLOAT ? "f" : "", out);
    } else if (kind == BM_KIND_STRING) {
        fprintf(out, "\"%s\"", value->text);
    } else if (kind == BM_KIND_POINTER) {
        print_value(type->element, value, out);
    } else {
        fputc('{', out);
        for (int64_t i = 0; i < value->integer; i++) {
            fputs(i > 0 ? ", " : "", out);
            print_value(type->element, &value->items[i], out);
        }
        fputc('}', out);
    }
}

static void print_method(const AidlMember *method, FILE *out) {
    fprintf(out, "%s%s %s(", method->oneway ? "oneway " : "",
            method->type ? method->type->spelling : "void", method->name);
    AIDL_FOR_EACH (argument, method->arguments) {
        if (argument->type->table.kind >= BM_KIND_FD)
            fprintf(out, "%s ", aidl_direction_name(argument->direction));
        fprintf(out, "%s %s%s", argument->type->spelling, argument->name,
                argument->next ? ", " : "");
    }
    fputc(')', out);
}

static void print_variables(const AidlMember *members, const char *prefix, int indent, FILE *out) {
    AIDL_FOR_EACH (member, members) {
        fprintf(out, "%*s", indent, "");
        if (member->type)
            fprintf(out, "%s%s ", prefix, member->type->spelling);
        fprintf(out, "%s%s", member->name, member->value ? " = " : "");
        if (member->value && member->type)
            print_value(member->type, member->value, out);
        else if (member->value)
            print_integer(member->value->integer, out);
        fputs(member->type ? ";\n" : ",\n", out);
    }
}

/* Only the annotations that bear on the bytes. */
static void print_heading(const AidlDeclaration *declaration, FILE *out) {
    static const char *const kept[] = {"VintfStability", "FixedSize", "SensitiveData"};
    for (size_t i = 0; i < ARRAY_SIZE(kept); i++)
        if (aidl_annotation(declaration->annotations, kept[i]))
            fprintf(out, "@%s ", kept[i]);
    if (declaration->descriptor && strcmp(declaration->descriptor, declaration->full_name) != 0)
        fprintf(out, "@Descriptor(\"%s\") ", declaration->descriptor);
    if (declaration->form == AIDL_ENUM && declaration->table.kind != BM_KIND_BYTE)
        fprintf(out, "@Backing(type=\"%s\") ",
                declaration->table.kind == BM_KIND_INT ? "int" : "long");
    fprintf(out, "%s %s", aidl_form_name(declaration->form), declaration->name);
    AIDL_FOR_EACH (parameter, declaration->parameters)
        fprintf(out, "%s%s%s", parameter == declaration->parameters ? "<" : ", ", parameter->name,
                parameter->next ? "" : ">");
}

/* Returns the declaration after this one and those nested in it. */
static const AidlDeclaration *print_declaration(const AidlDeclaration *declaration, int indent,
                                                FILE *out) {
    fprintf(out, "%*s", indent, "");
    print_heading(declaration, out);
    if (declaration->form == AIDL_UNSTRUCTURED) {
        fputs(";\n", out);
        return declaration->next;
    }
    fputs(" {\n", out);
    print_variables(declaration->constants, "const ", indent + 4, out);
    print_variables(declaration->fields, "", indent + 4, out);
    AIDL_FOR_EACH (method, declaration->methods) {
        if (method->implicit)
            continue;
        fprintf(out, "%*s", indent + 4, "");
        print_method(method, out);
        if (method->expression)
            fprintf(out, " = %" PRIu32, method->table.code - BM_FIRST_CODE);
        fputs(";\n", out);
    }
    const AidlDeclaration *next = declaration->next;
    while (next && next->parent == declaration)
        next = next == declaration->tag ? next->next : print_declaration(next, indent + 4, out);
    fprintf(out, "%*s}\n", indent, "");
    return next;
}

const AidlFile **aidl_needed_files(const AidlFile *file) {
    size_t count = 1;
    const AidlFile **files = calloc(2, sizeof(AidlFile *));
    if (files)
        files[0] = file;
    for (size_t done = 0; files && done < count; done++) {
        AIDL_FOR_EACH (use, files[done]->uses) {
            size_t i = 0;
            while (i < count && files[i] != use->file)
                i++;
            if (i < count)
                continue;
            const AidlFile **grown = reallocarray(files, count + 2, sizeof(AidlFile *));
            if (!grown) {
                free(files);
                return NULL;
            }
            files = grown;
            files[count++] = use->file;
            files[count] = NULL;
        }
    }
    return files;
}

char *aidl_close_text(FILE *out, char **text) {
    const bool failed = ferror(out);
    if (fclose(out) == 0 && !failed)
        return *text;
    free(*text);
    return NULL;
}

char *aidl_signature(const AidlMember *method) {
    char *text = NULL;
    size_t size = 0;
    FILE *out = open_memstream(&text, &size);
    if (!out)
        return NULL;
    print_method(method, out);
    return aidl_close_text(out, &text);
}

char *aidl_description(const AidlFile *file) {
    const AidlFile **files = aidl_needed_files(file);
    char *text = NULL;
    size_t size = 0;
    FILE *out = files ? open_memstream(&text, &size) : NULL;
    if (!out) {
        free(files);
        return NULL;
    }
    const char *package = "";
    for (size_t i = 0; files[i]; i++) {
        if (strcmp(files[i]->package, package) != 0) {
            package = files[i]->package;
            fprintf(out, "%spackage%s%s;\n", i > 0 ? "\n" : "", *package ? " " : "", package);
        }
        for (const AidlDeclaration *next = files[i]->declarations; next;) {
            fputs(*package || next != file->declarations ? "\n" : "", out);
            next = print_declaration(next, 0, out);
        }
    }
    free(files);
    return aidl_close_text(out, &text);
}
