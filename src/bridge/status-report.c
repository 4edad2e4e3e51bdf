#include "bridge/status-report.h"
#include "base/clock.h"
#include "base/json.h"
#include "bridge/files/stream/streams.h"
#include <stdio.h>

enum {
    MAX_REPORTED_NAMES = 256
};

typedef struct OfferSummary {
    size_t n_imported;
    json_t *not_imported;
} OfferSummary;

static void summarise_offer(void *context, const char *name, bool is_imported) {
    OfferSummary *summary = context;
    summary->n_imported += is_imported;
    if (!is_imported && summary->not_imported &&
        json_array_size(summary->not_imported) < MAX_REPORTED_NAMES)
        json_array_append_new(summary->not_imported, json_of_text(name));
}

/* `peer` is NULL while it has no session. */
static void report_peer(const Peer *peer, json_t *entry, bool sees_all) {
    OfferSummary summary = {.not_imported = sees_all ? json_array() : NULL};
    if (peer)
        directory_visit_offers(peer, summarise_offer, &summary);
    json_set_number(entry, "names_imported", summary.n_imported);
    json_set_number(entry, "names_exported", peer ? directory_count_exports(peer) : 0);
    if (sees_all)
        json_object_set_new(entry, "names_not_imported", summary.not_imported);
    json_set_number(entry, "objects_imported", peer ? index_count(&peer_objects(peer)->routes) : 0);
    json_set_number(entry, "objects_exported", peer ? index_count(&peer_objects(peer)->grants) : 0);
    json_set_number(entry, "calls_sent", peer ? peer->n_calls_sent : 0);
    json_set_number(entry, "calls_received", peer ? peer->n_calls_received : 0);
    json_set_number(entry, "calls_failed", peer ? peer->n_calls_failed : 0);
    json_set_number(entry, "calls_in_flight", peer ? calls_count_in_flight(peer) : 0);
    json_set_number(entry, "streams", peer ? streams_count(peer) : 0);
}

static json_t *describe_failure(const FailureRecord *record, uint64_t now) {
    json_t *entry = json_object();
    json_set_number(entry, "time", (uint64_t)time(NULL) - (now - record->time) / NS_PER_SECOND);
    json_object_set_new(entry, "peer", record->peer[0] ? json_string(record->peer) : json_null());
    json_object_set_new(entry, "direction",
                        json_string(record->is_incoming ? "incoming" : "outgoing"));
    json_object_set_new(entry, "service",
                        record->service[0] ? json_of_text(record->service) : json_null());
    json_set_number(entry, "code", record->code);
    json_set_number(entry, "pid", (uint64_t)record->pid);
    json_set_number(entry, "uid", record->uid);
    json_object_set_new(entry, "status", json_integer(record->status));
    json_object_set_new(entry, "reason", json_of_text(record->reason));
    return entry;
}

static json_t *list_failures(const Core *core, uid_t asker, bool sees_all) {
    const FailureLog *failures = &core->failures;
    json_t *list = json_array();
    for (uint64_t i = failures->count - MIN(failures->count, KEPT_FAILURES); i < failures->count;
         i++) {
        const FailureRecord *record = &failures->records[i % KEPT_FAILURES];
        if (sees_all || record->uid == asker)
            json_array_append_new(list, describe_failure(record, core->shared.now));
    }
    return list;
}

void status_report_add(const Core *core, json_t *status, uid_t asker, bool sees_all) {
    json_t *held = json_object();
    for (Counter counter = 0; counter < N_COUNTERS; counter++)
        json_set_number(held, counter_name(counter), core->shared.alive[counter]);
    json_object_set_new(status, "held", held);
    json_object_set_new(status, "failures", list_failures(core, asker, sees_all));

    size_t index;
    json_t *entry;
    json_array_foreach (json_object_get(status, "peers"), index, entry) {
        char name[CONFIG_NAME_MAX + 1];
        snprintf(name, sizeof name, "%s", json_string_value(json_object_get(entry, "name")));
        name_to_lower_case(name);
        report_peer(peer_find(&core->shared, name), entry, sees_all);
    }
}
