/* What the journal says of each name, callback and feed, so that a successor can restore it. */
#pragma once

#include "sm/callers/process.h"
#include "sm/journal/journal.h"
#include "sm/names/ref.h"

/* In the order in which they are restored. The numbers are in the journal. */
typedef enum RegistrationKind {
    REGISTRATION_NAME = 10,
    REGISTRATION_BRIDGE_FEED = 20,
    REGISTRATION_IMPORT = 30,
    REGISTRATION_DECLARATION = 35,
    REGISTRATION_NOTIFICATION = 40,
    REGISTRATION_CLIENT_CALLBACK = 50,
    REGISTRATION_WATCHER = 60,
    REGISTRATION_DIALECT = 70, /* `flags` is what it has shown, and `release` its pin, as sets */
} RegistrationKind;

/* The next release reads this, so it only grows at its end, and zero must mean "as before". */
typedef struct RegistrationFields {
    /* These are for registration_save to fill in. */
    uint32_t size; /* of the fields; the three texts follow, each with its NUL */
    int32_t owner_pid;
    uint64_t owner_start_time;
    uint64_t sequence;
    ObjectKey key; /* all zeros if it holds no object */

    uint32_t kind;
    int32_t pid; /* who asked; as a rule that is the object's owner */
    uint32_t uid;
    uint32_t flags; /* RecordFlags */
    uint32_t priority;
    uint32_t level;
    uint32_t release; /* a callback's FlatForm */
    uint32_t marker;
    uint32_t told_clients;
    uint32_t unused;
} RegistrationFields;

/* A text may be NULL, and is then read back as empty. */
typedef struct Registration {
    RegistrationFields fields;
    const char *name;
    const char *node;
    const char *label;
} Registration;

/* The journal, and what writing to it needs. */
typedef struct Registrations {
    Journal journal;
    uint64_t last_sequence;
    /* The owner that was saved last, since /proc is slow and owners register in runs. */
    uint64_t owner_open;
    pid_t owner_pid;
    uint64_t owner_start_time;
    /* The owner of the bridge's feed, and so of all that is imported while that feed lasts. */
    pid_t bridge_pid;
    uint64_t bridge_start_time;
} Registrations;

/* Writes it in place of what was in the slot. The slot must be erased before the hold is dropped.
 */
void registration_save(Registrations *registrations, JournalSlot *slot, const Hold *hold,
                       Registration registration);
void registration_erase(Registrations *registrations, JournalSlot *slot);

/* The texts point into `bytes`. False if those are damaged. */
bool registration_parse(Registration *registration, const uint8_t *bytes, size_t size);

bool registration_owner_has_ended(const Registration *registration);
