/*
 * The front end on any text, then the generator on what it accepts. What follows a NUL is decoded
 * as a reply of each method. A description must also read back as itself.
 */
#include "aidl/compiler/generator.h"
#include "aidl/json/json.h"
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_description(const AidlFile *file) {
    AUTO_FREE char *first = aidl_description(file);
    AUTO_SCHEMA AidlSchema *again = aidl_schema_new();
    if (!first || !aidl_add_text(again, "again", first, strlen(first)) || !aidl_resolve(again)) {
        fprintf(stderr, "%s\n%s\n", first, aidl_error(again));
        abort();
    }
}

static void generate(const AidlSchema *schema, const AidlFile *file) {
    CLEANUP(generator_deinit) Generator generator = {.schema = schema};
    generator.out = fopen("/dev/null", "we");
    if (!generator.out)
        abort();
    if (!c_find_clash(&generator, file)) {
        generate_header(&generator, file);
        generate_source(&generator, file);
    }
    fclose(generator.out);
}

static void decode(AidlSchema *schema, const AidlFile *file, WireBytes reply) {
    AIDL_FOR_EACH (declaration, file->declarations) {
        AIDL_FOR_EACH (method, declaration->methods) {
            json_auto_t *json = aidl_decode_reply(schema, method, reply);
            free(aidl_json_text(json, false));
        }
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    const size_t length = strnlen((const char *)data, size);
    const size_t rest = length < size ? size - length - 1 : 0;
    CLEANUP(buffer_deinit) Buffer aligned = {0};
    AUTO_SCHEMA AidlSchema *schema = aidl_schema_new();
    if (!aidl_add_text(schema, "fuzz", (const char *)data, length) || !aidl_resolve(schema) ||
        buffer_append(&aligned, data + size - rest, rest) < 0)
        return 0;
    AIDL_FOR_EACH (file, aidl_files(schema)) {
        check_description(file);
        generate(schema, file);
        decode(schema, file, (WireBytes){aligned.data, rest});
    }
    return 0;
}
