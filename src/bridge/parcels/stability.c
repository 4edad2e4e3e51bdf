#include "bridge/parcels/stability.h"

/* The word after the binder at `position` is left alone unless it is one of `levels`. */
static void convert_word(Parcel *parcel, size_t position, StabilityForm form,
                         const Stability *levels, size_t n_levels) {
    uint32_t word;
    position += sizeof(struct flat_binder_object);
    if (position + sizeof word > parcel->data_size)
        return;
    memcpy(&word, parcel->bytes + position, sizeof word);
    for (size_t i = 0; i < n_levels; i++) {
        if (word != stability_to_word(parcel->form, levels[i]))
            continue;
        const uint32_t converted = stability_to_word(form, levels[i]);
        parcel_keep(parcel);
        memcpy(parcel->owned + position, &converted, sizeof converted);
    }
}

/* A null binder is not in the offsets, so it is known by its looks. */
static void convert_nulls(Parcel *parcel, size_t start, size_t end, StabilityForm form) {
    static const Stability none = STABILITY_NONE;
    struct flat_binder_object object;
    for (size_t position = start; position + sizeof object + sizeof(uint32_t) <= end;
         position += 4) {
        memcpy(&object, parcel->bytes + position, sizeof object);
        if (flat_object_is_null(&object) && object.cookie == 0)
            convert_word(parcel, position, form, &none, 1);
    }
}

void parcel_convert_stability(Parcel *parcel, StabilityForm form) {
    static const Stability levels[] = {STABILITY_VENDOR, STABILITY_SYSTEM, STABILITY_VINTF};
    if (form == parcel->form || form == STABILITY_FORM_ABSENT ||
        parcel->form == STABILITY_FORM_ABSENT)
        return;
    size_t start = 0;
    for (size_t i = 0; i < parcel->n_offsets; i++) {
        uint32_t type;
        memcpy(&type, parcel->bytes + parcel->offsets[i], sizeof type);
        convert_nulls(parcel, start, parcel->offsets[i], form);
        start = parcel->offsets[i] + abi_object_size(type);
    }
    convert_nulls(parcel, start, parcel->data_size, form);
    for (size_t i = 0; i < parcel->n_places; i++)
        if (place_is_binder(&parcel->places[i]))
            convert_word(parcel, parcel->places[i].position, form, levels, ARRAY_SIZE(levels));
    parcel->form = form;
}
