#include "bridge/status-report.h"
#include "base/clock.h"
#include "base/json.h"
#include "bridge/files/stream/streams.h"
#include <stdio.h>

enum {
    MAX_REPORTED_NAMES = 256
};

typedef struct OfferSummary {
    Domain domain;
    size_t n_imported;
    json_t *not_imported;
} OfferSummary;

/* Each context adds its share to the one report. */
static void add_number(json_t *object, const char *key, uint64_t number) {
    json_set_number(object, key,
                    (uint64_t)json_integer_value(json_object_get(object, key)) + number);
}

static json_t *get_member(json_t *object, const char *key, json_t *(*make)(void)) {
    if (!json_object_get(object, key))
        json_object_set_new(object, key, make());
    return json_object_get(object, key);
}

static void summarise_offer(void *context, const char *name, bool is_imported) {
    OfferSummary *summary = context;
    summary->n_imported += is_imported;
    if (is_imported || !summary->not_imported ||
        json_array_size(summary->not_imported) == MAX_REPORTED_NAMES)
        return;
    char text[CONFIG_PREFIX_SIZE + SERVICE_NAME_SIZE];
    snprintf(text, sizeof text, "%s%s", config_prefix(summary->domain), name);
    json_array_append_new(summary->not_imported, json_of_text(text));
}

/* `peer` is NULL while it has no session. */
static void report_peer(const Peer *peer, json_t *entry, bool sees_all) {
    OfferSummary summary = {
        .domain = peer ? peer->shared->domain : DOMAIN_BINDER,
        .not_imported = sees_all ? get_member(entry, "names_not_imported", json_array) : NULL};
    if (peer)
        directory_visit_offers(peer, summarise_offer, &summary);
    add_number(entry, "names_imported", summary.n_imported);
    add_number(entry, "names_exported", peer ? directory_count_exports(peer) : 0);
    add_number(entry, "objects_imported", peer ? index_count(&peer_objects(peer)->routes) : 0);
    add_number(entry, "objects_exported", peer ? index_count(&peer_objects(peer)->grants) : 0);
    add_number(entry, "calls_sent", peer ? peer->n_calls_sent : 0);
    add_number(entry, "calls_received", peer ? peer->n_calls_received : 0);
    add_number(entry, "calls_failed", peer ? peer->n_calls_failed : 0);
    add_number(entry, "calls_in_flight", peer ? calls_count_in_flight(peer) : 0);
    add_number(entry, "streams", peer ? streams_count(peer) : 0);
}

static json_t *describe_failure(const FailureRecord *record, const Shared *shared) {
    json_t *entry = json_object();
    json_set_number(entry, "time",
                    (uint64_t)time(NULL) - (shared->now - record->time) / NS_PER_SECOND);
    json_object_set_new(entry, "peer", record->peer[0] ? json_string(record->peer) : json_null());
    json_object_set_new(entry, "direction",
                        json_string(record->is_incoming ? "incoming" : "outgoing"));
    json_object_set_new(entry, "service",
                        record->service[0] ? json_of_text(record->service) : json_null());
    json_object_set_new(entry, "context", json_string(domain_name(shared->domain)));
    json_set_number(entry, "code", record->code);
    json_set_number(entry, "pid", (uint64_t)record->pid);
    json_set_number(entry, "uid", record->uid);
    json_object_set_new(entry, "status", json_integer(record->status));
    json_object_set_new(entry, "reason", json_of_text(record->reason));
    return entry;
}

static json_int_t time_of(const json_t *failure) {
    return json_integer_value(json_object_get(failure, "time"));
}

static void insert_by_time(json_t *list, json_t *failure) {
    size_t index = json_array_size(list);
    while (index > 0 && time_of(json_array_get(list, index - 1)) > time_of(failure))
        index--;
    json_array_insert_new(list, index, failure);
}

static void list_failures(const Core *core, json_t *list, uid_t asker, bool sees_all) {
    const FailureLog *failures = &core->failures;
    for (uint64_t i = failures->count - MIN(failures->count, KEPT_FAILURES); i < failures->count;
         i++) {
        const FailureRecord *record = &failures->records[i % KEPT_FAILURES];
        if (sees_all || record->uid == asker)
            insert_by_time(list, describe_failure(record, &core->shared));
    }
}

void status_report_add(const Core *core, json_t *status, uid_t asker, bool sees_all) {
    json_t *held = get_member(status, "held", json_object);
    for (Counter counter = 0; counter < N_COUNTERS; counter++)
        add_number(held, counter_name(counter), core->shared.alive[counter]);
    list_failures(core, get_member(status, "failures", json_array), asker, sees_all);

    size_t index;
    json_t *entry;
    json_array_foreach (json_object_get(status, "peers"), index, entry) {
        char name[CONFIG_NAME_MAX + 1];
        snprintf(name, sizeof name, "%s", json_string_value(json_object_get(entry, "name")));
        name_to_lower_case(name);
        report_peer(peer_find(&core->shared, name), entry, sees_all);
    }
}
