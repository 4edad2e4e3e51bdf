#include "isolate.h"

#include "base/paths.h"
#include "die.h"
#include "site.h"
#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
    EXIT_CANNOT_RUN = 77, /* of scripts/with-kernel */
    MAX_FILE_ROUNDS = 3,  /* since each turn moves the whole file */
};

static volatile sig_atomic_t interruption;
static volatile sig_atomic_t child;

static json_t *result_new(const Case *chosen) {
    return json_pack("{ss ss}", "name", chosen->name, "title", chosen->title);
}

void isolate_serve(const Case *chosen, const Settings *settings, const char *folder) {
    json_auto_t *result = result_new(chosen);
    site_set_root(folder);
    process_limit_files(UINT64_MAX);
    Settings own = *settings;
    if (chosen->comparison.operation == OP_FILE)
        own.rounds = MIN(own.rounds, MAX_FILE_ROUNDS);
    chosen->measure(chosen, &own, result);
    json_dumpf(result, stdout, JSON_COMPACT);
    putchar('\n');
}

static void pass_on(int number) {
    interruption = number;
    if (child > 0)
        kill(child, SIGTERM);
}

static void handle_interruptions(sighandler_t handler) {
    signal(SIGINT, handler);
    signal(SIGTERM, handler);
    signal(SIGHUP, handler);
}

static pid_t start_case(const Case *chosen, const Settings *settings, const char *folder,
                        int output) {
    char script[PATH_MAX], self[PATH_MAX], rounds[32], seconds[48];
    const char *sources = getenv("SOURCE_DIR");
    must(paths_join(script, sources ? sources : ".", "scripts/with-kernel"), "name a script");
    if (chosen->in_guest && access(script, X_OK) < 0)
        log_error("set SOURCE_DIR to the folder that holds scripts/with-kernel");
    snprintf(rounds, sizeof(rounds), "--rounds=%u", settings->rounds);
    snprintf(seconds, sizeof(seconds), "--seconds=%g", settings->seconds);
    const char *const arguments[] = {script,
                                     process_locate(self, "bench/bench"),
                                     rounds,
                                     seconds,
                                     ("--" ISOLATE_OPTION),
                                     folder,
                                     chosen->name,
                                     settings->quick ? "--quick" : NULL,
                                     NULL};
    return process_start(chosen->in_guest ? arguments : arguments + 1, (int[]){-1, output, -1});
}

/* A guest's messages come the same way as its result. Closes `fd`. */
static json_t *read_result(int fd) {
    FILE *lines = fdopen(fd, "r");
    if (!lines)
        die("cannot read a result: %s", strerror(errno));
    AUTO_FREE char *line = NULL;
    json_t *result = NULL;
    for (size_t room = 0; getline(&line, &room, lines) > 0;)
        if (result || !(result = json_loads(line, 0, NULL)))
            fputs(line, stderr);
    fclose(lines);
    return result;
}

static int remove_entry(const char *path, UNUSED const struct stat *status, UNUSED int kind,
                        UNUSED struct FTW *place) {
    return remove(path);
}

static void make_folder(char folder[PATH_MAX]) {
    const char *parent = getenv("TMPDIR");
    must(paths_join(folder, parent && *parent ? parent : "/tmp", "bindermesh-bench-XXXXXX"),
         "name a folder");
    must_libc(mkdtemp(folder) ? chmod(folder, 0755) : -1, "make a folder");
}

json_t *isolate_run(const Case *chosen, const Settings *settings) {
    char folder[PATH_MAX];
    int ends[2], status = 0;
    /* A case that fails leaves orphans, which have been told to stop and are ours to wait for. */
    must_libc(prctl(PR_SET_CHILD_SUBREAPER, 1), "adopt orphans");
    must_libc(pipe2(ends, O_CLOEXEC), "make a pipe");
    handle_interruptions(pass_on);
    make_folder(folder);
    child = start_case(chosen, settings, folder, ends[1]);
    close(ends[1]);
    json_t *result = read_result(ends[0]);
    waitpid(child, &status, 0);
    child = 0;
    while (wait(NULL) > 0)
        continue;
    must_libc(nftw(folder, remove_entry, 16, FTW_DEPTH | FTW_PHYS), "remove a folder");
    handle_interruptions(SIG_DFL);
    if (interruption)
        raise(interruption);

    if (result && status == 0)
        return result;
    json_decref(result);
    result = result_new(chosen);
    if (WIFEXITED(status) && WEXITSTATUS(status) == EXIT_CANNOT_RUN)
        json_object_set_new(result, "skipped", json_string("no guest can run here"));
    else
        json_object_set_new(result, "failed", json_true());
    return result;
}
