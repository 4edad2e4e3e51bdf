#include "aidl/json/json.h"
#include "base/text.h"

const AidlMember *aidl_nearest_member(const AidlMember *members, const char *name) {
    const AidlMember *nearest = NULL;
    size_t least = SIZE_MAX;
    AIDL_FOR_EACH (member, members) {
        const size_t distance = text_distance(name, member->name);
        if (distance < least) {
            least = distance;
            nearest = member;
        }
    }
    return nearest;
}
