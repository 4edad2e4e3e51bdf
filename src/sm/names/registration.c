#include "sm/names/registration.h"
#include "client/manager/private-protocol.h"

enum {
    TEXTS_SIZE = SERVICE_NAME_SIZE + NODE_NAME_SIZE + LABEL_SIZE
};

static void note_owner(Registrations *registrations, RegistrationFields *fields) {
    fields->owner_pid = fields->key.pid ?: fields->pid;
    const bool is_from_peer =
        fields->kind == REGISTRATION_IMPORT || fields->kind == REGISTRATION_DECLARATION;
    if (is_from_peer && fields->owner_pid == registrations->bridge_pid) {
        fields->owner_start_time = registrations->bridge_start_time;
        return;
    }
    if (fields->owner_pid != registrations->owner_pid ||
        fields->key.open != registrations->owner_open || fields->key.pid == 0) {
        Ancestry ancestry;
        process_read_ancestry(fields->owner_pid, &ancestry);
        registrations->owner_open = fields->key.open;
        registrations->owner_pid = fields->owner_pid;
        registrations->owner_start_time = ancestry.start_time;
    }
    fields->owner_start_time = registrations->owner_start_time;
    if (fields->kind == REGISTRATION_BRIDGE_FEED) {
        registrations->bridge_pid = fields->owner_pid;
        registrations->bridge_start_time = fields->owner_start_time;
    }
}

static char *append_text(char *end, const char *text, size_t room) {
    const size_t length = text ? strnlen(text, room - 1) : 0;
    memcpy(end, text ?: "", length);
    end[length] = '\0';
    return end + length + 1;
}

static JournalSlot add(Registrations *registrations, const Hold *hold, Registration *registration) {
    RegistrationFields *fields = &registration->fields;
    /* An object that has no key is dead, and that is about to be reported. */
    if (hold->ref && hold_identify(hold, &fields->key) < 0)
        return (JournalSlot){0};
    fields->size = sizeof *fields;
    fields->sequence = ++registrations->last_sequence;
    note_owner(registrations, fields);

    char bytes[sizeof *fields + TEXTS_SIZE];
    _Static_assert(sizeof bytes < (JOURNAL_MAX_CELLS - 1) * (size_t)JOURNAL_CELL_SIZE, "it fits");
    memcpy(bytes, fields, sizeof *fields);
    char *end = append_text(bytes + sizeof *fields, registration->name, SERVICE_NAME_SIZE);
    end = append_text(end, registration->node, NODE_NAME_SIZE);
    end = append_text(end, registration->label, LABEL_SIZE);
    return journal_add(&registrations->journal, bytes, (size_t)(end - bytes));
}

void registration_save(Registrations *registrations, JournalSlot *slot, const Hold *hold,
                       Registration registration) {
    if (!registrations->journal.is_open)
        return;
    JournalSlot old = *slot;
    *slot = add(registrations, hold, &registration);
    journal_erase(&registrations->journal, &old);
}

void registration_erase(Registrations *registrations, JournalSlot *slot) {
    journal_erase(&registrations->journal, slot);
}

bool registration_parse(Registration *registration, const uint8_t *bytes, size_t size) {
    *registration = (Registration){0};
    uint32_t at = 0;
    memcpy(&at, bytes, MIN(size, sizeof at));
    if (at > size)
        return false;
    memcpy(&registration->fields, bytes, MIN(at, sizeof registration->fields));

    const char **texts[] = {&registration->name, &registration->node, &registration->label};
    const size_t rooms[] = {SERVICE_NAME_SIZE, NODE_NAME_SIZE, LABEL_SIZE};
    for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
        const uint8_t *end = memchr(bytes + at, '\0', MIN(size - at, rooms[i]));
        if (!end)
            return false;
        *texts[i] = (const char *)bytes + at;
        at = (uint32_t)(end + 1 - bytes);
    }
    return true;
}

bool registration_owner_has_ended(const Registration *registration) {
    const RegistrationFields *fields = &registration->fields;
    Ancestry ancestry;
    return process_read_ancestry(fields->owner_pid, &ancestry) < 0 || ancestry.is_zombie ||
           (ancestry.start_time && fields->owner_start_time &&
            ancestry.start_time != fields->owner_start_time);
}
