/* Any file is refused with a message, or prints as text that parses to the same settings. */
#include "config/config.h"
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const char path[] = "/no such%n folder/a.conf";
    ConfigError error = {""};
    AUTO_CONFIG Config *config = NULL;
    if (config_parse(&config, data, size, path, NULL, &error) < 0) {
        if (strncmp(error.text, path, strlen(path)) != 0)
            abort();
        return 0;
    }
    CLEANUP(buffer_deinit) Buffer first = {0};
    CLEANUP(buffer_deinit) Buffer second = {0};
    AUTO_CONFIG Config *again = NULL;
    if (config_print(config, &first) < 0 ||
        config_parse(&again, first.data, first.size, path, NULL, &error) < 0 ||
        config_print(again, &second) < 0 || strcmp((char *)first.data, (char *)second.data) != 0)
        abort();
    return 0;
}
