/* The generations of Android that differ in how they speak to a servicemanager, oldest first. */
#pragma once

typedef enum Release {
    RELEASE_8, /* and all before it */
    RELEASE_9,
    RELEASE_10,
    RELEASE_11,
    RELEASE_12,
    RELEASE_13,
    RELEASE_14,
    RELEASE_15A, /* up to r5 */
    RELEASE_15B, /* r6 to r10 */
    RELEASE_15C, /* from r20 */
    RELEASE_16,
    RELEASE_COUNT,
} Release;

#define RELEASE_DEFAULT RELEASE_16

/* For messages: what release_parse takes. */
#define RELEASE_CHOICES "4 to 16, 12L, 15a, 15b or 15c"

/* Ignores letter case; plain 15 is 15c. Returns 0 or -EINVAL. */
int release_parse(const char *text, Release *release);
const char *release_name(Release release);
