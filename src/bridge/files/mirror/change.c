#include "bridge/files/mirror/change.h"
#include "bridge/files/open-file.h"
#include "bridge/util/memory.h"
#include <string.h>

typedef struct ChangeHeader {
    uint64_t kind;
    uint64_t position;
    uint64_t mask_size;
    uint64_t size;
} ChangeHeader;

_Static_assert(sizeof(ChangeHeader) == CHANGE_FIXED_COST, "a list's size is its cost");

size_t change_next_run(const Change *change, size_t *start, size_t gap) {
    const size_t size = change->bytes.size;
    if (change->mask.size == 0)
        return size - *start;
    while (*start < size && !change_has_byte(change, *start))
        ++*start;
    size_t end = *start;
    for (size_t i = *start; i < size && i - end < gap; i++)
        if (change_has_byte(change, i))
            end = i + 1;
    return end - *start;
}

bool change_write(const Change *change, int fd) {
    for (size_t at = 0, size; (size = change_next_run(change, &at, 1)) > 0; at += size)
        if (!open_file_write_at(fd, change->bytes.data + at, size, (int64_t)(change->position + at),
                                0))
            return false;
    return true;
}

void changes_add(Buffer *list, Change change) {
    const ChangeHeader header = {change.kind, change.position, change.mask.size, change.bytes.size};
    if (buffer_append(list, &header, sizeof header) < 0 ||
        (change.mask.size > 0 && buffer_append(list, change.mask.data, change.mask.size) < 0) ||
        (change.bytes.size > 0 && buffer_append(list, change.bytes.data, change.bytes.size) < 0))
        memory_exhausted();
}

bool changes_next(const Buffer *list, size_t *offset, Change *change) {
    if (*offset == list->size)
        return false;
    ChangeHeader header;
    memcpy(&header, list->data + *offset, sizeof header);
    const uint8_t *mask = list->data + *offset + sizeof header;
    *change = (Change){(ChangeKind)header.kind,
                       header.position,
                       {mask, (size_t)header.mask_size},
                       {mask + header.mask_size, (size_t)header.size}};
    *offset += change_cost(change);
    return true;
}
