/* bindermesh-aidl: the command line, and the files that it writes. */
#include "aidl/compiler/generator.h"
#include "base/file.h"
#include "base/log.h"
#include "base/text.h"
#include <getopt.h>
#include <string.h>
#include <sys/stat.h>

enum {
    EXIT_MISUSED = 2
};

static const char usage[] =
    "Usage: bindermesh-aidl [OPTION]... -o DIR FILE.aidl...\n"
    "Compiles AIDL to C for libbindermesh. From the file that declares a.b.IFoo, it\n"
    "generates DIR/a_b_IFoo.h and DIR/a_b_IFoo.c.\n"
    "\n"
    "Options:\n"
    "  -o, --out DIR            the output folder, which is created if missing\n"
    "  -I, --include DIR        look for an imported a.b.Foo in DIR/a/b/Foo.aidl\n"
    "  -d, --dep FILE           write a dependency file for make or ninja\n"
    "  -a, --auto-dep           write a dependency file for each input file, such\n"
    "                           as a_b_IFoo.d, into the output folder\n"
    "  --interface-version N    what the service's getInterfaceVersion returns\n"
    "  --interface-hash TEXT    what the service's getInterfaceHash returns\n"
    "  --omit-unsupported       skip methods and types that C cannot express,\n"
    "                           with a warning instead of an error\n"
    "  -h, --help               show this help\n"
    "  --version                show the version\n"
    "\n"
    "Example:\n"
    "  bindermesh-aidl -I aidl -o generated aidl/demo/*.aidl\n";

typedef struct Compiler {
    AidlSchema *schema;
    Generator generator;
    const char *folder;
    const char *dependency_path;
    bool auto_dependencies;
    bool omit_unsupported;
    const AidlFile **inputs; /* ends with NULL */
} Compiler;

static void compiler_deinit(Compiler *compiler) {
    generator_deinit(&compiler->generator);
    aidl_schema_free(compiler->schema);
}

/* Editors look for FILE:LINE:COLUMN at the start of a line, so this is not the log. */
static void report(const char *message) {
    char safe[4096];
    fprintf(stderr, "%s\n", text_escape(safe, sizeof safe, message, strlen(message)));
}

static int misused(const char *message) {
    log_error("%s; see bindermesh-aidl --help", message);
    return EXIT_MISUSED;
}

static bool parse_version(const char *text, int32_t *version) {
    int64_t number;
    const bool is_valid = text_parse_integer(text, 1, INT32_MAX, &number);
    *version = (int32_t)number;
    return is_valid;
}

/* Returns the exit status, or -1 to go on. --version=N and --hash are Android's spellings. */
static int parse_options(Compiler *compiler, int argc, char **argv) {
    static const struct option options[] = {
        {"out", required_argument, NULL, 'o'},
        {"include", required_argument, NULL, 'I'},
        {"dep", required_argument, NULL, 'd'},
        {"auto-dep", no_argument, NULL, 'a'},
        {"interface-version", required_argument, NULL, 'v'},
        {"interface-hash", required_argument, NULL, 'H'},
        {"hash", required_argument, NULL, 'H'},
        {"omit-unsupported", no_argument, NULL, 'u'},
        {"help", no_argument, NULL, 'h'},
        {"version", optional_argument, NULL, 'v'},
        {0},
    };
    Generator *generator = &compiler->generator;
    for (int option; (option = getopt_long(argc, argv, ":o:I:d:ah", options, NULL)) != -1;) {
        if (option == 'o')
            compiler->folder = optarg;
        else if (option == 'I')
            aidl_add_folder(compiler->schema, optarg);
        else if (option == 'd')
            compiler->dependency_path = optarg;
        else if (option == 'a')
            compiler->auto_dependencies = true;
        else if (option == 'H')
            generator->hash = optarg;
        else if (option == 'u')
            compiler->omit_unsupported = true;
        else if (option == 'h' || (option == 'v' && !optarg))
            return fputs(option == 'h' ? usage : "bindermesh-aidl " PACKAGE_VERSION "\n", stdout) <
                   0;
        else if (option != 'v')
            return misused(c_text(generator,
                                  option == ':' ? "%s needs a value" : "there is no option \"%s\"",
                                  argv[optind - 1]));
        else if (!parse_version(optarg, &generator->version))
            return misused(
                c_text(generator, "the version \"%s\": expected a positive int", optarg));
    }
    if (!compiler->folder || !*compiler->folder)
        return misused("-o DIR is missing");
    return optind < argc ? -1 : misused("no file to compile");
}

/* Returns whether the compilation can go on. */
static bool check_obstacle(Compiler *compiler, AidlObstacle obstacle, const char *name) {
    if (obstacle.reason)
        report(c_text(&compiler->generator,
                      compiler->omit_unsupported ? "%s:%u:%u: warning: %s is left out: %s"
                                                 : "%s:%u:%u: C cannot express %s: %s",
                      obstacle.place.path, obstacle.place.line, obstacle.place.column, name,
                      obstacle.reason));
    return !obstacle.reason || compiler->omit_unsupported;
}

static bool check_inputs(Compiler *compiler) {
    Generator *generator = &compiler->generator;
    bool expressible = true;
    for (const AidlFile **file = compiler->inputs; *file; file++) {
        const char *clash = c_find_clash(generator, *file);
        const char *name = c_file_name(generator, *file);
        const AidlPlace place = (*file)->declarations->place;
        for (const AidlFile **other = compiler->inputs; *other != *file; other++)
            if (strcmp(c_file_name(generator, *other), name) == 0)
                clash = c_text(generator, "%s:%u:%u: %s.h would also be written for %s", place.path,
                               place.line, place.column, name, (*other)->path);
        if (clash) {
            report(clash);
            return false;
        }
        AIDL_FOR_EACH (declaration, (*file)->declarations) {
            expressible &= check_obstacle(compiler, declaration->obstacle, declaration->name);
            AIDL_FOR_EACH (method, declaration->methods)
                expressible &= check_obstacle(compiler, c_method_obstacle(method), method->name);
        }
    }
    if (!expressible)
        log_error("nothing was written; --omit-unsupported would compile the rest");
    return expressible;
}

static const char *output_path(Compiler *compiler, const AidlFile *file, char extension) {
    const char *folder = compiler->folder;
    const char *name = c_file_name(&compiler->generator, file);
    return c_text(&compiler->generator, "%s%s%s.%c", folder,
                  folder[strlen(folder) - 1] == '/' ? "" : "/", name, extension);
}

static void print_make_word(Generator *generator, const char *path, const char *after) {
    for (; *path; path++)
        c_print(generator, "%s%c", *path == '$' ? "$" : strchr(" #:", *path) ? "\\" : "", *path);
    c_print(generator, "%s", after);
}

/* Each input is also a target, so that make goes on when one has been removed. */
static void print_dependencies(Compiler *compiler, const AidlFile *const *files) {
    Generator *generator = &compiler->generator;
    for (; *files; files++) {
        print_make_word(generator, output_path(compiler, *files, 'c'), " ");
        print_make_word(generator, output_path(compiler, *files, 'h'), files[1] ? " " : ":");
    }
    AIDL_FOR_EACH (file, aidl_files(compiler->schema)) {
        c_print(generator, " \\\n  ");
        print_make_word(generator, file->path, file->next ? "" : "\n\n");
    }
    AIDL_FOR_EACH (file, aidl_files(compiler->schema))
        print_make_word(generator, file->path, ":\n");
}

/* `files` ends with NULL, and has several only for a dependency file. */
static bool write_output(Compiler *compiler, const char *path, char extension,
                         const AidlFile *const *files) {
    AUTO_FREE char *text = NULL;
    size_t size = 0;
    Generator *generator = &compiler->generator;
    generator->out = open_memstream(&text, &size);
    int r = generator->out ? 0 : -ENOMEM;
    if (r == 0) {
        if (extension == 'd')
            print_dependencies(compiler, files);
        else
            (extension == 'h' ? generate_header : generate_source)(generator, files[0]);
        const bool failed = ferror(generator->out);
        r = fclose(generator->out) != 0 || failed ? -ENOMEM : 0;
    }
    const mode_t mask = umask(0);
    umask(mask);
    if (r == 0)
        r = file_write(path, text, size, 0666 & ~mask, FILE_REFRESH);
    if (r < 0)
        log_error("cannot write %s: %s", path, strerror(-r));
    return r == 0;
}

static bool write_outputs(Compiler *compiler) {
    const int r = file_make_folders(compiler->folder);
    if (r < 0) {
        log_error("cannot make %s: %s", compiler->folder, strerror(-r));
        return false;
    }
    for (const AidlFile **file = compiler->inputs; *file; file++)
        for (const char *kind = compiler->auto_dependencies ? "hcd" : "hc"; *kind; kind++)
            if (!write_output(compiler, output_path(compiler, *file, *kind), *kind,
                              (const AidlFile *[]){*file, NULL}))
                return false;
    return !compiler->dependency_path ||
           write_output(compiler, compiler->dependency_path, 'd', compiler->inputs);
}

static void add_input(Compiler *compiler, const char *path) {
    const AidlFile *file = aidl_add_file(compiler->schema, path);
    const AidlFile **slot = compiler->inputs;
    while (*slot && *slot != file)
        slot++;
    *slot = file;
}

int main(int argc, char **argv) {
    log_set_name("bindermesh-aidl");
    CLEANUP(compiler_deinit) Compiler compiler = {.schema = aidl_schema_new()};
    if (!compiler.schema)
        c_keep(&compiler.generator, NULL);
    compiler.generator.schema = compiler.schema;
    const int status = parse_options(&compiler, argc, argv);
    if (status >= 0)
        return status;

    compiler.inputs = c_keep(&compiler.generator, calloc((size_t)argc, sizeof(AidlFile *)));
    for (int i = optind; i < argc; i++)
        add_input(&compiler, argv[i]);
    if (!aidl_resolve(compiler.schema)) {
        report(aidl_error(compiler.schema));
        return EXIT_FAILURE;
    }
    return check_inputs(&compiler) && write_outputs(&compiler) ? EXIT_SUCCESS : EXIT_FAILURE;
}
