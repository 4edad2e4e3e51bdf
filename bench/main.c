/* The benchmark's command line. */
#include "die.h"
#include "isolate.h"
#include "result.h"
#include <fnmatch.h>
#include <getopt.h>
#include <sched.h>
#include <sys/utsname.h>

enum {
    EXIT_USAGE = 2,
    MAX_ROUNDS = 1000,
    MAX_SECONDS = 60,
};

static const char help[] =
    "bench [OPTION...] [CASE...]: measures bindermesh, each case beside its baseline.\n"
    "A CASE is a name or a glob; without one, all cases run.\n\n"
    "  --list        name the cases, and run none\n"
    "  --skip CASE   leave these out\n"
    "  --rounds N    turns that each side gets (10; at most 3 for the file of 1 GiB)\n"
    "  --seconds S   length of a turn (0.2)\n"
    "  --quick       3 rounds of 0.05 s, and a tenth of the processes, nodes and names\n"
    "  --json        print one JSON report at the end\n"
    "  --plot FILE   draw a JSON report as SVG, and run nothing\n\n"
    "Exit status: 0 if every case ran, whether or not it met its target; 1 if one failed.\n"
    "Example: bench --quick 'local-*'\n";

typedef struct Options {
    Settings settings;
    bool json;
    bool list;
    const char *skip;
    const char *plot;
    const char *folder;
    char **patterns; /* ends with NULL */
} Options;

#define die_of_usage(...) (log_error(__VA_ARGS__), exit(EXIT_USAGE))

static double parse_number(const char *option, const char *text, double least, double most) {
    char *end;
    const double value = strtod(text, &end);
    if (*end || !(value >= least && value <= most))
        die_of_usage("%s is \"%s\"; expected a number from %g to %g", option, text, least, most);
    return value;
}

static void check_pattern(const char *pattern) {
    for (const Case *each = cases; each->name; each++)
        if (fnmatch(pattern, each->name, 0) == 0)
            return;
    die_of_usage("no case is called \"%s\"; --list names them", pattern);
}

static void parse_option(Options *options, int letter) {
    switch (letter) {
    case 'l':
        options->list = true;
        break;
    case 'x':
        if (options->skip)
            die_of_usage("--skip may be given once; it takes a glob");
        check_pattern(options->skip = optarg);
        break;
    case 'r':
        options->settings.rounds = (unsigned)parse_number("--rounds", optarg, 1, MAX_ROUNDS);
        break;
    case 's':
        options->settings.seconds = parse_number("--seconds", optarg, 0.001, MAX_SECONDS);
        break;
    case 'q':
        options->settings.quick = true;
        break;
    case 'j':
        options->json = true;
        break;
    case 'p':
        options->plot = optarg;
        break;
    case 'f':
        options->folder = optarg;
        break;
    case 'h':
        fputs(help, stdout);
        exit(EXIT_SUCCESS);
    default:
        die_of_usage("see --help");
    }
}

static Options parse_options(int argc, char **argv) {
    static const struct option known[] = {
        {"list", no_argument, NULL, 'l'},         {"skip", required_argument, NULL, 'x'},
        {"rounds", required_argument, NULL, 'r'}, {"seconds", required_argument, NULL, 's'},
        {"quick", no_argument, NULL, 'q'},        {"json", no_argument, NULL, 'j'},
        {"plot", required_argument, NULL, 'p'},   {ISOLATE_OPTION, required_argument, NULL, 'f'},
        {"help", no_argument, NULL, 'h'},         {0},
    };
    Options options = {0};
    for (int letter; (letter = getopt_long(argc, argv, "h", known, NULL)) != -1;)
        parse_option(&options, letter);
    options.patterns = argv + optind;
    for (char **pattern = options.patterns; *pattern; pattern++)
        check_pattern(*pattern);
    if (options.settings.rounds == 0)
        options.settings.rounds = options.settings.quick ? 3 : 10;
    if (options.settings.seconds == 0)
        options.settings.seconds = options.settings.quick ? 0.05 : 0.2;
    return options;
}

static bool is_chosen(const Options *options, const Case *candidate) {
    bool chosen = !options->patterns[0];
    for (char **pattern = options->patterns; *pattern; pattern++)
        chosen |= fnmatch(*pattern, candidate->name, 0) == 0;
    return chosen && !(options->skip && fnmatch(options->skip, candidate->name, 0) == 0);
}

static json_t *describe_machine(void) {
    char line[256], model[128] = "";
    FILE *file = fopen("/proc/cpuinfo", "re");
    while (file && fgets(line, sizeof(line), file) &&
           sscanf(line, "model name : %127[ -~]", model) != 1)
        continue;
    if (file)
        fclose(file);
    struct utsname system;
    cpu_set_t cores;
    must_libc(uname(&system), "learn the kernel's release");
    must_libc(sched_getaffinity(0, sizeof(cores), &cores), "count the cores");
    return json_sprintf("%s, %d cores, Linux %s", *model ? model : system.machine,
                        CPU_COUNT(&cores), system.release);
}

static json_t *report_new(const Settings *settings) {
    double load = 0;
    getloadavg(&load, 1);
    return json_pack("{ss so sf si sf sb s[]}", "version", PACKAGE_VERSION, "machine",
                     describe_machine(), "load", load, "rounds", (int)settings->rounds, "seconds",
                     settings->seconds, "quick", settings->quick, "cases");
}

static int run(const Options *options) {
    json_auto_t *report = report_new(&options->settings);
    int status = EXIT_SUCCESS;
    if (!options->json)
        printf("%s; load %.2f; %u rounds of %g s\n", result_get_text(report, "machine"),
               result_get(report, "load"), options->settings.rounds, options->settings.seconds);
    for (const Case *each = cases; each->name; each++) {
        if (!is_chosen(options, each))
            continue;
        fflush(stdout);
        json_t *result = isolate_run(each, &options->settings);
        if (json_object_get(result, "failed")) {
            log_error("%s failed", each->name);
            status = EXIT_FAILURE;
        }
        if (!options->json)
            result_print(result);
        json_array_append_new(json_object_get(report, "cases"), result);
    }
    if (options->json) {
        json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
        putchar('\n');
    }
    return status;
}

static void plot(const char *path) {
    json_error_t error;
    json_auto_t *report = json_load_file(path, 0, &error);
    if (!report)
        die("cannot read the report %s: %s", path, error.text);
    plot_print(report);
}

int main(int argc, char **argv) {
    log_set_name("bench");
    const Options options = parse_options(argc, argv);
    int status = EXIT_SUCCESS;
    if (options.plot) {
        plot(options.plot);
    } else if (options.list || options.folder) {
        for (const Case *each = cases; each->name; each++) {
            if (is_chosen(&options, each) && options.list)
                printf("%-18s %s\n", each->name, each->title);
            else if (is_chosen(&options, each))
                isolate_serve(each, &options.settings, options.folder);
        }
    } else {
        status = run(&options);
    }
    must_libc(fflush(stdout), "write the results");
    return status;
}
