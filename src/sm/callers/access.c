#include "sm/callers/access.h"
#include <fnmatch.h>
#include <stdio.h>

enum {
    UIDS_PER_ANDROID_USER = 100000,
    FIRST_ISOLATED_APP_ID = 90000,
    /* Directory services give ordinary people uids far above those of any Android user. */
    ANDROID_UID_END = 1000 * UIDS_PER_ANDROID_USER,
};

void caller_deinit(Caller *caller) {
    buffer_deinit(&caller->groups);
}

bool caller_is_isolated(const Caller *caller) {
    return caller->uid < ANDROID_UID_END &&
           caller->uid % UIDS_PER_ANDROID_USER >= FIRST_ISOLATED_APP_ID;
}

const char *action_name(Action action) {
    static const char *const names[ACTION_COUNT] = {"add", "find", "list"};
    return names[action];
}

static bool caller_is_in_group(Caller *caller, gid_t gid) {
    if (!caller->groups_read)
        process_read_groups(caller->pid, caller->uid, &caller->groups);
    caller->groups_read = true;
    const gid_t *groups = (const gid_t *)caller->groups.data;
    for (size_t i = 0; i < caller->groups.size / sizeof *groups; i++)
        if (groups[i] == gid)
            return true;
    return false;
}

static bool caller_has_label(Caller *caller, const char *glob) {
    if (!caller->label && !caller->label_read &&
        process_read_label(caller->pid, caller->uid, caller->own_label) == 0)
        caller->label = caller->own_label;
    caller->label_read = true;
    return caller->label && fnmatch(glob, caller->label, 0) == 0;
}

static bool caller_is(Caller *caller, const Principal *principal) {
    switch (principal->kind) {
    case PRINCIPAL_EVERYONE:
        return true;
    case PRINCIPAL_USER:
        return caller->uid == principal->id;
    case PRINCIPAL_GROUP:
        return caller_is_in_group(caller, principal->id);
    case PRINCIPAL_LABEL:
        return caller_has_label(caller, principal->label);
    }
    return false;
}

/* NULL where the default holds. */
static const Principals *principals_of(const AccessConfig *rule, Action action) {
    if (!rule)
        return NULL;
    const Principals *const keys[ACTION_COUNT] = {&rule->add, &rule->find, &rule->list};
    return keys[action]->is_set ? keys[action] : NULL;
}

static bool may_add_by_default(const Config *config, const HandoffFacts *facts, Caller *caller,
                               const char *name) {
    if (caller->uid == 0 || caller->uid == facts->node_uid)
        return true;
    const ServiceConfig *provider = config_find_provider(config, facts->domain, name);
    if (provider && provider->user.is_set && provider->user.uid == caller->uid)
        return true;
    return caller_is_in_group(caller, facts->node_gid);
}

bool access_allows(const Config *config, const HandoffFacts *facts, Caller *caller, Action action,
                   const char *name) {
    const Principals *principals =
        principals_of(config_find_rule(config, facts->domain, name), action);
    if (!principals)
        return action != ACTION_ADD || may_add_by_default(config, facts, caller, name);
    for (size_t i = 0; i < principals->count; i++)
        if (caller_is(caller, &principals->items[i]))
            return true;
    return false;
}

char *access_explain(char out[DENIAL_SIZE], const Config *config, Domain domain,
                     const Caller *caller, Action action, const char *name) {
    const AccessConfig *rule = config_find_rule(config, domain, name);
    const int used =
        snprintf(out, DENIAL_SIZE, "uid %u (pid %d) may not %s \"%.400s\": ", caller->uid,
                 caller->pid, action_name(action), name);
    const size_t room = DENIAL_SIZE - (size_t)used;
    if (principals_of(rule, action))
        snprintf(out + used, room, "`%s` in [access %.200s] does not name it%s",
                 action_name(action), rule->title,
                 caller->groups_read && caller->groups.size == 0
                     ? ", and its groups cannot be read from /proc"
                     : "");
    else
        snprintf(out + used, room,
                 "by default only root, the node's user and its group may; an [access] section "
                 "can allow others");
    return out;
}
