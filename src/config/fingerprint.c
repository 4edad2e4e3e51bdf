#include "config/fingerprint.h"
#include <errno.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <sys/stat.h>

int fingerprint_stat(Fingerprint *fingerprint, const char *path) {
    struct stat status;
    if (stat(path, &status) < 0)
        return -errno;
    snprintf(fingerprint->stamp, sizeof fingerprint->stamp, "%ju %jd %jd.%09ld",
             (uintmax_t)status.st_ino, (intmax_t)status.st_size, (intmax_t)status.st_mtim.tv_sec,
             status.st_mtim.tv_nsec);
    fingerprint->is_public = status.st_mode & S_IROTH;
    return 0;
}

int fingerprint_bytes(Fingerprint *fingerprint, const Buffer *bytes) {
    uint8_t digest[SHA256_DIGEST_LENGTH];
    if (!SHA256(bytes->data, bytes->size, digest))
        return -ENOMEM;
    for (size_t i = 0; i < sizeof digest; i++)
        snprintf(fingerprint->digest + 2 * i, 3, "%02x", digest[i]);
    return 0;
}

int fingerprint_config(Fingerprint *fingerprint, const Config *config) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    return config_print(config, &text) ?: fingerprint_bytes(fingerprint, &text);
}
