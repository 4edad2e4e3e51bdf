#include "agent/files/attachment.h"
#include "agent/seccomp/task.h"
#include "base/file.h"
#include "base/paths.h"
#include "base/procfs.h"
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define NO_NODE "/dev/null"

enum {
    ENVIRONMENT_LIMIT = 4 << 20
};

static struct {
    char runtime_dir[PATH_MAX];
    bool is_granted;
} attachment;

void attachment_init(const char *runtime_dir, bool is_granted) {
    snprintf(attachment.runtime_dir, PATH_MAX, "%s", runtime_dir);
    attachment.is_granted = is_granted;
}

bool attachment_is_granted(void) {
    return attachment.is_granted;
}

/*
 * The agent opens what is in the folder, and trusts the broker there, with its own rights. So a
 * process of another user must not choose it.
 */
static bool may_choose(pid_t tid) {
    return task_user(tid) == geteuid();
}

const char *attachment_runtime_dir(char out[PATH_MAX], pid_t tid) {
    static const char key[] = RUNTIME_DIR_VARIABLE "=";
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (attachment.is_granted ||
        file_read(procfs_path(tid, "environ").text, ENVIRONMENT_LIMIT, &text) < 0)
        return attachment.runtime_dir;
    for (size_t at = 0; at < text.size; at += strlen((const char *)text.data + at) + 1) {
        const char *entry = (const char *)text.data + at;
        if (strncmp(entry, key, strlen(key)) == 0 && entry[strlen(key)] == '/' &&
            snprintf(out, PATH_MAX, "%s", entry + strlen(key)) < PATH_MAX)
            return strcmp(out, attachment.runtime_dir) == 0 || may_choose(tid) ? out : NO_NODE;
    }
    return attachment.runtime_dir;
}
