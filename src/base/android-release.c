#include "base/android-release.h"
#include "base/macros.h"
#include <errno.h>
#include <strings.h>

/* The first entry of a release is its name; later ones are other ways to write it. */
static const struct {
    const char *text;
    Release release;
} spellings[] = {
    {"8", RELEASE_8},     {"9", RELEASE_9},     {"10", RELEASE_10}, {"11", RELEASE_11},
    {"12", RELEASE_12},   {"13", RELEASE_13},   {"14", RELEASE_14}, {"15a", RELEASE_15A},
    {"15b", RELEASE_15B}, {"15c", RELEASE_15C}, {"16", RELEASE_16}, {"4", RELEASE_8},
    {"5", RELEASE_8},     {"6", RELEASE_8},     {"7", RELEASE_8},   {"12L", RELEASE_12},
    {"15", RELEASE_15C},
};

int release_parse(const char *text, Release *release) {
    for (size_t i = 0; i < ARRAY_SIZE(spellings); i++) {
        if (strcasecmp(text, spellings[i].text) == 0) {
            *release = spellings[i].release;
            return 0;
        }
    }
    return -EINVAL;
}

const char *release_name(Release release) {
    for (size_t i = 0; i < ARRAY_SIZE(spellings); i++)
        if (spellings[i].release == release)
            return spellings[i].text;
    return "unknown";
}
