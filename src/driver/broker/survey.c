#include "driver/broker/survey.h"
#include "base/clock.h"
#include "driver/broker/node.h"
#include "driver/broker/view.h"
#include <errno.h>

enum {
    MAX_SURVEYS_PER_PROC = 256,
    MAX_VIEWS_PER_USER = 8,
    MAX_VIEW_BYTES = 16 << 20,
};

static const uint64_t patience = 500 * NS_PER_MS;

typedef struct Survey {
    List in_broker;
    Proc *asker;
    QueryEvent event;
    uint64_t deadline;
    Buffer awaited; /* process ids */
    Answer answer;
    Buffer reports; /* for a view: Report after Report */
} Survey;

static Survey *survey_new(Proc *asker, uint64_t question, QueryKind kind, uint64_t subject) {
    Survey *survey = asker->own_surveys < MAX_SURVEYS_PER_PROC ? malloc(sizeof *survey) : NULL;
    if (!survey)
        return NULL;
    *survey = (Survey){
        .asker = asker,
        .event = {.query = ++asker->broker->last_id, .subject = subject, .kind = kind},
        .deadline = clock_now() + patience,
        .answer.question = question,
    };
    asker->own_surveys++;
    list_append(&asker->broker->surveys, &survey->in_broker);
    return survey;
}

static void survey_free(Survey *survey) {
    survey->asker->own_surveys--;
    list_unlink(&survey->in_broker);
    buffer_deinit(&survey->awaited);
    buffer_deinit(&survey->reports);
    free(survey);
}

static void survey_ask(Survey *survey, Proc *proc) {
    if (proc->overdue_surveys == 0 && !(proc->flags & PEER_EXITED) && !proc_is_congested(proc) &&
        buffer_append(&survey->awaited, &proc->id, sizeof proc->id) == 0)
        proc_send(proc, EVENT_QUERY, LOUD, &survey->event, sizeof survey->event, NULL, 0);
}

static void survey_finish(Survey *survey) {
    if (survey->event.kind == QUERY_VIEW)
        view_send(survey->asker, (InspectView)survey->event.subject, &survey->reports);
    else
        proc_answer(survey->asker, &survey->answer);
    survey_free(survey);
}

static int survey_settle(Survey *survey) {
    if (survey->awaited.size == 0)
        survey_finish(survey);
    return 0;
}

/* False if the survey was not waiting for it. */
static bool survey_tick_off(Survey *survey, const Proc *proc) {
    uint64_t *ids = (uint64_t *)survey->awaited.data;
    const size_t count = survey->awaited.size / sizeof *ids;
    for (size_t i = 0; i < count; i++) {
        if (ids[i] == proc->id) {
            ids[i] = ids[count - 1];
            survey->awaited.size -= sizeof *ids;
            return true;
        }
    }
    return false;
}

int survey_node(Proc *asker, uint64_t question, const Node *node) {
    Survey *survey = survey_new(asker, question, QUERY_NODE, node->id.serial);
    if (!survey)
        return -ENOMEM;
    survey->answer.report.strong = node->strong_holders;
    if (node->owner) {
        survey->answer.report.pid = node->owner->pid;
        survey_ask(survey, node->owner);
    }
    return survey_settle(survey);
}

int survey_pending(Proc *asker, uint64_t question, pid_t pid) {
    Survey *survey = survey_new(asker, question, QUERY_PENDING, 0);
    if (!survey)
        return -ENOMEM;
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id) {
        if (proc->pid != pid || !link_is_open(&proc->link))
            continue;
        survey->answer.a |= proc->got_call_frozen;
        survey->answer.b |= proc->got_oneway_frozen;
        survey_ask(survey, proc);
    }
    return survey_settle(survey);
}

int survey_view(Proc *asker, InspectView view) {
    unsigned running = 0;
    LIST_FOR_EACH (other, &asker->broker->surveys, Survey, in_broker)
        running += other->event.kind == QUERY_VIEW && other->asker->user == asker->user;
    if (running >= MAX_VIEWS_PER_USER)
        return -EBUSY;
    Survey *survey = survey_new(asker, 0, QUERY_VIEW, view);
    if (!survey)
        return -ENOMEM;
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id)
        if (view != INSPECT_FAILED_TRANSACTION_LOG && view_shows(asker, proc))
            survey_ask(survey, proc);
    return survey_settle(survey);
}

static void keep_report(Survey *survey, const Proc *proc, const Row *rows, size_t count) {
    const Report report = {proc->id, count};
    if (survey->reports.size + count * sizeof *rows <=
            MAX_VIEW_BYTES * (proc_is_trusted(proc) ? 2U : 1U) &&
        buffer_reserve(&survey->reports, sizeof report + count * sizeof *rows) == 0) {
        buffer_append(&survey->reports, &report, sizeof report);
        buffer_append(&survey->reports, rows, count * sizeof *rows);
    }
}

static void take_node(NodeReport *report, const uint64_t *values) {
    report->strong += (uint32_t)values[NODE_LOCAL_STRONG];
    report->weak = (uint32_t)values[NODE_LOCAL_WEAK];
    report->calls = values[NODE_CALLS];
    report->oneway_calls = values[NODE_ONEWAY_CALLS];
    report->pending = (uint32_t)values[NODE_PENDING];
    report->answered = 1;
}

void survey_take_report(Proc *proc, uint64_t id, const Row *rows, size_t count) {
    LIST_FOR_EACH (survey, &proc->broker->surveys, Survey, in_broker) {
        if (survey->event.query != id || !survey_tick_off(survey, proc))
            continue;
        if (survey->event.kind == QUERY_VIEW)
            keep_report(survey, proc, rows, count);
        else if (survey->event.kind == QUERY_NODE && count == 1)
            take_node(&survey->answer.report, rows->values);
        else if (survey->event.kind == QUERY_PENDING && count == 1 && rows->values[0] > 0)
            survey->answer.a |= FROZEN_INFO_PENDING;
        survey_settle(survey);
        return;
    }
    if (proc->overdue_surveys > 0)
        proc->overdue_surveys--;
}

uint64_t survey_expire(Broker *broker, uint64_t now) {
    LIST_FOR_EACH (survey, &broker->surveys, Survey, in_broker) {
        if (survey->deadline > now)
            return survey->deadline;
        const uint64_t *ids = (const uint64_t *)survey->awaited.data;
        for (size_t i = 0; i < survey->awaited.size / sizeof *ids; i++) {
            Proc *proc = proc_table_find(broker->procs, ids[i]);
            if (proc)
                proc->overdue_surveys++;
        }
        survey_finish(survey);
    }
    return UINT64_MAX;
}

void survey_forget(Proc *proc) {
    LIST_FOR_EACH (survey, &proc->broker->surveys, Survey, in_broker) {
        if (survey->asker == proc)
            survey_free(survey);
        else if (survey_tick_off(survey, proc))
            survey_settle(survey);
    }
}
