/* Who may add, find and list which names. */
#pragma once

#include "config/handoff.h"
#include "sm/callers/process.h"

typedef enum Action {
    ACTION_ADD,
    ACTION_FIND,
    ACTION_LIST,
    ACTION_COUNT,
} Action;

/* Fill in the first three fields. The rest is read from /proc if a rule asks for it, once. */
typedef struct Caller {
    pid_t pid;
    uid_t uid;
    const char *label; /* as the driver gave it, or NULL */
    bool groups_read;
    bool label_read;
    Buffer groups; /* of gid_t */
    char own_label[LABEL_SIZE];
} Caller;

enum {
    DENIAL_SIZE = 1024
};

void caller_deinit(Caller *caller);
#define AUTO_CALLER CLEANUP(caller_deinit)

/* Android's sandboxed processes, which find only the services that allow them. */
bool caller_is_isolated(const Caller *caller);

const char *action_name(Action action);

/* `name` has no @NODE. */
bool access_allows(const Config *config, const HandoffFacts *facts, Caller *caller, Action action,
                   const char *name);

/* Says who was denied what, and by which rule. Returns `out`. */
char *access_explain(char out[DENIAL_SIZE], const Config *config, Domain domain,
                     const Caller *caller, Action action, const char *name);
