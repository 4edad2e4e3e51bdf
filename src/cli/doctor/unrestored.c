/* The doctor's check of names that a program had before a restart, and has not got back. */
#include "cli/common/timeout.h"
#include "cli/doctor/doctor.h"
#include "client/manager/manager.h"
#include <string.h>

typedef struct UnrestoredSearch {
    Doctor *doctor;
    const char *name;
    bool found;
} UnrestoredSearch;

static const char *cure_for(uint32_t cause) {
    if (cause == UNRESTORED_REFUSED)
        return "allow it in [access] and run `bindermesh reload`, or stop that program";
    if (cause == UNRESTORED_AWAITED)
        return "if that process is stopped, send it SIGCONT; otherwise restart it";
    return "restart that program";
}

static void report(void *userdata, const UnrestoredName *name) {
    UnrestoredSearch *search = userdata;
    if (search->name && strcmp(search->name, name->name) != 0)
        return;
    search->found = true;
    const bool is_known = *name->name;
    doctor_report(search->doctor,
                  finding_fault(is_known ? "name" : "names", is_known ? name->name : NULL,
                                "not_restored", cure_for(name->cause)),
                  "pid %d (uid %u) had %s before a restart, and that is not restored: %s",
                  name->pid, name->uid, is_known ? "it" : "registered something", name->reason);
}

bool doctor_check_unrestored(Doctor *doctor, const char *name) {
    UnrestoredSearch search = {.doctor = doctor, .name = name};
    node_expect_manager();
    manager_list_unrestored(doctor->node->connection, report, &search);
    watchdog_disarm();
    return search.found;
}
