#include "sm/names/saved-dialect.h"

void saved_dialect_update(Manager *manager, KnownCaller *known) {
    if (known == &manager->known_callers.stranger ||
        (known->shown == known->saved_shown && known->pinned == known->saved_pinned))
        return;
    known->saved_shown = known->shown;
    known->saved_pinned = known->pinned;
    /* Most callers speak the node's own release, which is what a successor takes them for. */
    if (!known->pinned && (known->shown & RELEASE_BIT(manager->config->node.android))) {
        registration_erase(&manager->registrations, &known->slot);
        return;
    }
    const RegistrationFields fields = {.kind = REGISTRATION_DIALECT,
                                       .pid = known->pid,
                                       .uid = known->user->uid,
                                       .flags = known->shown,
                                       .release = known->pinned};
    registration_save(&manager->registrations, &known->slot, &(Hold){0},
                      (Registration){.fields = fields});
}

void saved_dialect_restore(Manager *manager, const Registration *registration) {
    const RegistrationFields *fields = &registration->fields;
    KnownCallers *callers = &manager->known_callers;
    if (registration_owner_has_ended(registration))
        return;
    KnownCaller *known = known_callers_get(callers, fields->pid, fields->uid, manager->now);
    if (known == &callers->stranger)
        return;
    if (fields->release & ALL_RELEASES)
        known_callers_pin(callers, known, (Release)__builtin_ctz(fields->release));
    known->shown = (fields->flags & ALL_RELEASES) ?: ALL_RELEASES;
    saved_dialect_update(manager, known);
}
