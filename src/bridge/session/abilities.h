/*
 * What a bridge can do beyond version 1 of the protocol. Each side lists its abilities in HELLO,
 * and a session has those that both listed. docs/protocol.md has the table.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* The values are bit numbers on the wire, so a new ability goes at the end. */
typedef enum Ability {
    ABILITY_DESCRIPTORS,
    ABILITY_MANY_OBJECTS,
    ABILITY_NAME_OFFERS,
    ABILITY_CONTEXTS,
    N_ABILITIES,
} Ability;

/* A bit for each Ability. */
typedef uint64_t Abilities;

#define ABILITY_BIT(ability) ((Abilities)1 << (ability))
#define ABILITIES_ALL (ABILITY_BIT(N_ABILITIES) - 1)

static inline bool abilities_have(Abilities abilities, Ability ability) {
    return (abilities & ABILITY_BIT(ability)) != 0;
}
