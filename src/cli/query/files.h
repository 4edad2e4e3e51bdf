/* Whether the conf file and the files of [tls] still hold what the node runs with. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/*
 * An array of {"file", "path", "state", "error"}, with the conf file first. The state is "same",
 * "changed", "missing", "invalid" or "unknown". A file whose content this user may not compare is
 * "touched" if it was written after the node read it.
 */
json_t *files_compare(const char *runtime_dir, const json_t *state);

bool file_differs(const json_t *file);
/* For one that differs: the rest of a sentence that starts with the file. */
const char *file_explain(const json_t *file);
