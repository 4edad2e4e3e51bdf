/* random-interface FIRST COUNT: writes seedN.aidl for each seed, and forwarders.c. See random.h. */
#include "aidl/compiler/generator.h"
#include "aidl/random.h"
#include <string.h>

enum {
    RECORDS = 6,
    METHODS = 10,
};

typedef struct Author {
    Generator *generator;
    uint64_t random;
    unsigned records; /* that may be held by value */
} Author;

typedef struct RandomType {
    const char *text;
    const char *initial; /* a default that fits it, or NULL */
    bool can_return;
} RandomType;

static unsigned pick(Author *author, unsigned limit) {
    return random_below(&author->random, limit);
}

static const char *name_of(unsigned index) {
    static const char *const names[] = {"class", "result", "register", "tag",  "object", "new",
                                        "errno", "new_",   "size_t",   "call", "plain",  "delete"};
    return names[index % ARRAY_SIZE(names)];
}

static RandomType random_type(Author *author) {
    static const RandomType bases[] = {
        {"boolean", "true", false},  {"byte", "-3", false},          {"char", "'c'", false},
        {"int", "1 << 31", false},   {"long", "-(5L << 40)", false}, {"float", "1.5f", false},
        {"double", "-1e300", false}, {"E8", "E8.B", false},          {"E32", "E32.A", false},
        {"E64", "E64.B", false},     {"String", "\"a?\?/\"", false}, {"IBinder", NULL, false},
        {"IRandom", NULL, false},
    };
    enum {
        FIRST_NULLABLE = 10
    };
    Generator *generator = author->generator;
    const unsigned index = pick(author, ARRAY_SIZE(bases) + 6);
    const unsigned record = pick(author, RECORDS);
    const unsigned shape = pick(author, 8);
    const bool is_record = index >= ARRAY_SIZE(bases);
    RandomType type =
        is_record ? (RandomType){c_text(generator, "R%u", record), NULL, true} : bases[index];
    const char *item = type.initial;
    if (shape == 0 && index >= FIRST_NULLABLE)
        type = (RandomType){c_text(generator, "List<%s>", type.text), NULL, true};
    else if (shape <= 1)
        type = (RandomType){c_text(generator, "%s[]", type.text),
                            item ? c_text(generator, "{%s}", item) : NULL, true};
    else if (shape == 2)
        type = (RandomType){c_text(generator, "%s[3]", type.text), NULL, true};
    else if (shape == 3)
        type = (RandomType){c_text(generator, "%s[1][2]", type.text),
                            item ? c_text(generator, "{{%s, %s}}", item, item) : NULL, true};
    const bool is_later = is_record && record >= author->records && shape > 1;
    if (is_later || ((type.can_return || index >= FIRST_NULLABLE) && pick(author, 3) == 0))
        type.text = c_text(generator, "@nullable %s", type.text);
    return type;
}

static void write_record(Author *author) {
    Generator *generator = author->generator;
    const bool is_union = pick(author, 3) == 0;
    const unsigned first_name = pick(author, 100);
    c_print(generator, "%s R%u {\n", is_union ? "union" : "parcelable", author->records);
    for (unsigned i = pick(author, 7) + is_union; i > 0; i--) {
        const RandomType type = random_type(author);
        const bool has_default = type.initial && pick(author, 2);
        c_print(generator, "    %s %s%s%s;\n", type.text, name_of(first_name + i),
                has_default ? " = " : "", has_default ? type.initial : "");
    }
    c_print(generator, "%s}\n",
            !is_union && pick(author, 4) == 0 ? "    ParcelableHolder more;\n" : "");
    author->records++;
}

static void write_method(Author *author, unsigned index) {
    static const char *const directions[] = {"in", "out", "inout"};
    Generator *generator = author->generator;
    const unsigned first_name = pick(author, 100);
    const unsigned form = pick(author, 8);
    c_print(generator, "%s %s(",
            form == 0   ? "oneway void"
            : form == 1 ? "void"
                        : random_type(author).text,
            name_of(index));
    for (unsigned i = pick(author, 5); i > 0; i--) {
        const RandomType type = random_type(author);
        c_print(generator, "%s %s %s%s",
                directions[type.can_return && form > 0 ? pick(author, 3) : 0], type.text,
                name_of(first_name + i), i > 1 ? ", " : "");
    }
    c_print(generator, ");\n");
}

static void write_interface(Generator *generator, unsigned seed) {
    Author author = {.generator = generator, .random = seed};
    c_print(generator,
            "package seed%u;\ninterface IRandom {\nenum E8 { A = -128, B }\n"
            "@Backing(type=\"int\") enum E32 { A = 70000, B }\n"
            "@Backing(type=\"long\") enum E64 { A = 1L << 63, B }\n",
            seed);
    while (author.records < RECORDS)
        write_record(&author);
    for (unsigned i = 0; i < METHODS; i++)
        write_method(&author, i);
    c_print(generator, "}\n");
}

static void write_forwarder(Generator *generator, const AidlMember *method) {
    const char *name = c_global_name(generator, method);
    c_print_list(generator, c_text(generator, "static int forward_%s", name),
                 c_parameters(generator, method, "bm_incoming *call", NULL), " {");
    c_print(generator,
            "    Forwarding *forwarding = call->userdata;\n    return %s(forwarding->target", name);
    AIDL_FOR_EACH (argument, method->arguments)
        c_print(generator, ", %s", c_local_name(generator, argument));
    c_print(generator, "%s%s);\n}\n", method->type ? ", result" : "",
            method->oneway ? "" : ", &forwarding->reply");
}

static void write_forwarders(Generator *generator) {
    c_print(generator, "#include \"aidl/random.h\"\n");
    AIDL_FOR_EACH (file, aidl_files(generator->schema)) {
        c_print(generator, "#include \"%s.c\"\n", c_file_name(generator, file));
        AIDL_FOR_EACH (method, file->declarations->methods)
            if (!method->implicit)
                write_forwarder(generator, method);
    }
    c_print(generator, "const Forwarder forwarders[] = {\n");
    AIDL_FOR_EACH (file, aidl_files(generator->schema)) {
        const char *name = c_file_name(generator, file);
        c_print(generator, "{&%s_interface, &(const %s_handlers){\n", name, name);
        AIDL_FOR_EACH (method, file->declarations->methods)
            if (!method->implicit)
                c_print(generator, "    forward_%s,\n", c_global_name(generator, method));
        c_print(generator, "}},\n");
    }
    c_print(generator, "{NULL, NULL}};\n");
}

int main(int argc, char **argv) {
    if (argc != 3)
        return 2;
    AUTO_SCHEMA AidlSchema *schema = aidl_schema_new();
    CLEANUP(generator_deinit) Generator generator = {.schema = schema};
    const unsigned first = (unsigned)strtoul(argv[1], NULL, 10);
    for (unsigned seed = first; seed < first + strtoul(argv[2], NULL, 10); seed++) {
        const char *path = c_text(&generator, "seed%u.aidl", seed);
        generator.out = fopen(path, "we");
        if (!generator.out)
            return 1;
        write_interface(&generator, seed);
        fclose(generator.out);
        aidl_add_file(schema, path);
    }
    generator.out = aidl_resolve(schema) ? fopen("forwarders.c", "we") : NULL;
    if (!generator.out) {
        fprintf(stderr, "%s\n", aidl_error(schema) ? aidl_error(schema) : strerror(errno));
        return 1;
    }
    write_forwarders(&generator);
    return fclose(generator.out) != 0;
}
