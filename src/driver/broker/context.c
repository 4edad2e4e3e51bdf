#include "driver/broker/context.h"
#include "base/clock.h"
#include "driver/link/hello.h"
#include <errno.h>
#include <sys/stat.h>

static BrokerContext *find_by_name(const Broker *broker, const char *name) {
    BrokerContext *context = NULL;
    HASH_FIND(by_name, broker->contexts_by_name, name, strlen(name), context);
    return context;
}

BrokerContext *context_add(Broker *broker, const BrokerContext *model) {
    BrokerContext *context = malloc(sizeof *context);
    if (!context)
        return NULL;
    *context = (BrokerContext){
        .broker = broker, .id = model->id, .owner = model->owner, .mode = model->mode};
    memcpy(context->name, model->name, sizeof context->name - 1);
    if (context_table_add(&broker->contexts, context)) {
        context->is_linked = model->is_linked;
        if (context->is_linked)
            HASH_ADD(by_name, broker->contexts_by_name, name, strlen(context->name), context);
        if (!context->is_linked || context->by_name.tbl)
            return context;
        context_table_remove(&broker->contexts, context);
    }
    free(context);
    return NULL;
}

static void context_settle(BrokerContext *context) {
    if (context->is_linked || context->opens > 0)
        return;
    context_table_remove(&context->broker->contexts, context);
    if (context->owner) {
        user_refund(context->owner, QUOTA_DEVICES);
        user_settle(context->owner);
    }
    free(context);
}

static void context_unlink(BrokerContext *context) {
    HASH_DELETE(by_name, context->broker->contexts_by_name, context);
    context->is_linked = false;
    context_settle(context);
}

int context_init_all(Broker *broker) {
    for (Domain domain = 0; domain < DOMAIN_COUNT; domain++) {
        BrokerContext model = {.id = domain, .is_linked = true, .mode = DEFFILEMODE};
        snprintf(model.name, sizeof model.name, "%s", domain_name(domain));
        if (!context_add(broker, &model))
            return -ENOMEM;
        broker->last_context = domain;
    }
    return 0;
}

void context_free_all(Broker *broker) {
    TABLE_FOR_EACH (context, broker->contexts, BrokerContext, by_id)
        if (context->is_linked)
            context_unlink(context);
}

static bool is_owner(const Proc *proc, const BrokerContext *context) {
    return context->owner && context->owner->uid == proc->uid;
}

/* Every open can both send and receive, so it takes both permissions. */
static bool may_open(const Proc *proc, const BrokerContext *context) {
    const mode_t needed = is_owner(proc, context) ? S_IRUSR | S_IWUSR : S_IROTH | S_IWOTH;
    return proc_is_trusted(proc) || (context->mode & needed) == needed;
}

int context_join(Proc *proc, ContextId id) {
    if (id == CONTEXT_ENDED && log_limit_allows(&proc->broker->log_limit, clock_now()))
        log_warning("pid %d (uid %u) cannot join again: its device was added with BINDER_CTL_ADD "
                    "and ended with the previous broker; add the device again and restart the "
                    "program",
                    proc->pid, proc->uid);
    BrokerContext *context = context_table_find(proc->broker->contexts, id);
    if (!context || !context->is_linked)
        return -ENOENT;
    if (!may_open(proc, context))
        return -EACCES;
    context->opens++;
    proc->context = context;
    return 0;
}

void context_leave(Proc *proc) {
    if (!proc->context)
        return;
    proc->context->opens--;
    context_settle(proc->context);
    proc->context = NULL;
}

static bool is_among(const char *name, const char *const *names) {
    while (*names && strcmp(*names, name) != 0)
        names++;
    return *names != NULL;
}

/* The errors are binderfs's. */
static int add_device(Proc *asker, const char *name, BrokerContext **result) {
    Broker *broker = asker->broker;
    if (strchr(name, '/') || is_among(name, (const char *[]){"", ".", "..", NULL}))
        return -EACCES;
    if (find_by_name(broker, name) ||
        is_among(name, (const char *[]){"binder-control", "binder_logs", "features", NULL}))
        return -EEXIST;
    if (!user_charge(asker->user, QUOTA_DEVICES))
        return -ENOSPC;
    do
        broker->last_context++;
    while (broker->last_context == CONTEXT_ENDED ||
           context_table_find(broker->contexts, broker->last_context));
    BrokerContext model = {.id = broker->last_context,
                           .is_linked = true,
                           .owner = asker->user,
                           .mode = S_IRUSR | S_IWUSR};
    snprintf(model.name, sizeof model.name, "%s", name);
    *result = context_add(broker, &model);
    if (!*result)
        user_refund(asker->user, QUOTA_DEVICES);
    return *result ? 0 : -ENOMEM;
}

int context_serve(Proc *asker, DeviceAction action, const DeviceRequest *request,
                  Welcome *welcome) {
    if (!memchr(request->name, '\0', sizeof request->name))
        return -EPROTO;
    BrokerContext *context = find_by_name(asker->broker, request->name);
    const int r = action == DEVICE_ADD ? add_device(asker, request->name, &context) : 0;
    if (r < 0)
        return r;
    if (!context || !context->owner)
        return -ENOENT;
    if (action != DEVICE_FIND && !is_owner(asker, context) && !proc_is_trusted(asker))
        return -EPERM;
    if (action == DEVICE_SET_MODE)
        context->mode = request->mode & ACCESSPERMS;
    *welcome =
        (Welcome){.proc = context->id, .uid = (uint32_t)context->owner->uid, .mode = context->mode};
    if (action == DEVICE_REMOVE)
        context_unlink(context);
    return 0;
}

void context_print_name(FILE *out, const BrokerContext *context) {
    for (const char *at = context->name; *at; at++) {
        const uint8_t byte = (uint8_t)*at;
        fprintf(out, byte > ' ' && byte <= '~' && byte != '\\' && byte != '%' ? "%c" : "%%%02x",
                byte);
    }
}
