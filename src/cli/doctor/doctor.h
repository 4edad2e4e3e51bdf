/* What the parts of `bindermesh doctor` share. */
#pragma once

#include "cli/query/health.h"

#define CURE_APPLY "the conf file has that already: run `bindermesh reload`"

enum {
    RECENT_SECONDS = 300 /* how long a past event counts as a sign of the present */
};

typedef enum Severity {
    SEVERITY_OK,
    SEVERITY_NOTE,
    SEVERITY_WARNING,
    SEVERITY_FAULT,
} Severity;

typedef struct Finding {
    Severity severity;
    const char *check;   /* "driver", "peer" and so on */
    const char *subject; /* which peer, name or file; may be NULL */
    const char *cause;   /* a fixed word for programs; NULL if all is well */
    const char *cure;
} Finding;

static inline Finding finding_fault(const char *check, const char *subject, const char *cause,
                                    const char *cure) {
    return (Finding){SEVERITY_FAULT, check, subject, cause, cure};
}

static inline Finding finding_warning(const char *check, const char *subject, const char *cause,
                                      const char *cure) {
    return (Finding){SEVERITY_WARNING, check, subject, cause, cure};
}

typedef struct Doctor {
    Node *node;
    const Config *config; /* what the node runs with; NULL if it cannot be read */
    const Config *edited; /* the conf file, if it is good and differs from that; else NULL */
    const Health *health;
    json_t *findings;
    unsigned n_faults;
} Doctor;

void doctor_report(Doctor *doctor, Finding finding, const char *format, ...) PRINTF_LIKE(3, 4);

void doctor_check_node(Doctor *doctor);
void doctor_check_settings(Doctor *doctor);
void doctor_check_oneway(Doctor *doctor);
void doctor_check_certificates(Doctor *doctor);
void doctor_check_peers(Doctor *doctor);
void doctor_check_names(Doctor *doctor);
/* Reports on that name, or on all for NULL. Returns whether there was any to report on. */
bool doctor_check_unrestored(Doctor *doctor, const char *name);
