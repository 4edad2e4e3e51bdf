#include "conformance/harness/intercepted.h"

#include "base/file.h"
#include "base/paths.h"
#include "driver/abi.h"
#include "driver/link/inspect.h"
#include <fnmatch.h>
#include <stdio.h>
#include <string.h>

static const char no_flush[] = "an agent does not see a close unless it is the last";
static const char is_pipe[] = "under an agent, the descriptor itself is the reading end of a pipe";
static const char is_memfd[] = "under an agent, the map is a private mapping of a memfd";
static const char one_pipe[] =
    "an agent cannot tell that a running thread has left its poll, and threads share one pipe";
static const char no_dlsym[] = "it needs dlsym, which no static program has";

static const struct {
    const char *pattern;
    const char *reason;
} differences[] = {
    {"opens/closing_a_duplicate_ends_each_threads_current_or_next_read", no_flush},
    {"polling/a_flush_makes_a_thread_ready", no_flush},
    {"takeover/threads_that_were_waiting_get_their_work", no_flush},
    {"errors/an_unknown_ioctl_is_invalid", is_pipe},
    {"opens/the_descriptor_has_the_flags_that_it_was_opened_with", is_pipe},
    {"libc/streams_system_calls_and_any_spelling_of_the_path_open_it", is_pipe},
    {"libc/it_is_no_folder_and_no_link_and_its_name_is_taken", is_pipe},
    {"libc/each_way_to_ask_about_it_describes_the_same_file", is_pipe},
    {"libc/the_file_actions_of_a_spawn_find_it_and_leave_the_parent_working", is_pipe},
    {"mapping/the_mapping_is_never_writable", is_memfd},
    {"opens/a_child_does_not_inherit_the_mapping", is_memfd},
    {"libc/each_way_to_close_it_releases_the_open", no_dlsym},
    {"libc/each_way_to_duplicate_it_gives_the_same_open", no_dlsym},
    {"opens/after_unmapping_the_process_lives_but_cannot_be_called",
     "an agent learns of munmap a moment later"},
    {"identity/the_euid_is_that_of_the_time_of_sending",
     "an agent cannot hold a change of uid back until root's calls have been received"},
    {"polling/a_thread_in_a_call_does_not_see_the_work_of_the_process", one_pipe},
    {"polling/a_threads_own_work_shows_to_it_alone", one_pipe},
    {"takeover/calls_go_on_once_the_driver_has_made_new_descriptors",
     "an agent puts no descriptors of its own into the program"},
};

const char *intercepted_difference(const char *test) {
    for (size_t i = 0; i < ARRAY_SIZE(differences) && getenv("INTERCEPTED"); i++)
        if (fnmatch(differences[i].pattern, test, 0) == 0)
            return differences[i].reason;
    return NULL;
}

static bool endpoint_has_waiter(pid_t tid) {
    CLEANUP(buffer_deinit) Buffer state = {0};
    char thread[32];
    snprintf(thread, sizeof thread, "thread tid=%d ", tid);
    if (inspect_driver(getenv(RUNTIME_DIR_VARIABLE), INSPECT_STATE, &state) < 0 ||
        buffer_append(&state, "", 1) < 0)
        return false;
    for (char *rest = (char *)state.data, *line; (line = strsep(&rest, "\n"));)
        if (strstr(line, thread) && strstr(line, " waiting=1"))
            return true;
    return false;
}

/* The agent takes system calls in order, so after our open it has seen the thread's. */
bool intercepted_thread_waits(pid_t pid, pid_t tid) {
    if (!getenv("INTERCEPTED"))
        return true;
    CLEANUP(buffer_deinit) Buffer call = {0};
    char path[64];
    char request[16];
    snprintf(path, sizeof path, "/proc/%d/task/%d/syscall", pid, tid);
    snprintf(request, sizeof request, " %#x ", (unsigned)BINDER_WRITE_READ);
    if (file_read(path, 4096, &call) < 0 || strstr((const char *)call.data, "running"))
        return false;
    return !strstr((const char *)call.data, request) || endpoint_has_waiter(tid);
}
