/* The doctor's checks that the node runs with what its files say. */
#include "base/json.h"
#include "cli/common/format.h"
#include "cli/doctor/doctor.h"
#include "cli/query/files.h"

static void check_file(Doctor *doctor, const json_t *file, bool was_refused) {
    const char *kind = member_text(file, "file", "");
    const char *error = member_text(file, "error", NULL);
    if (member_is(file, "state", "missing") || member_is(file, "state", "invalid")) {
        const bool is_conf = member_is(file, "file", "conf");
        const Finding finding =
            finding_fault(kind, error ? NULL : member_text(file, "path", ""),
                          is_conf ? "bad_conf" : "missing_file",
                          "mend it; until then the node can neither reload nor start again");
        doctor_report(doctor, finding, "%s%s", error ? "" : "it ", error ?: file_explain(file));
    } else if (file_differs(file)) {
        doctor_report(
            doctor,
            finding_warning(kind, member_text(file, "path", ""), "not_applied",
                            was_refused ? "see the refused reload" : "run `bindermesh reload`"),
            "it %s", file_explain(file));
    } else if (error && !doctor->config) {
        doctor_report(
            doctor,
            finding_warning(
                kind, NULL, "no_permission",
                "run as a user who may read it, to have certificates and patterns checked"),
            "%s", error);
    }
}

void doctor_check_settings(Doctor *doctor) {
    const json_t *reload = json_object_get(doctor->health->state, "reload");
    const char *refusal = member_text(reload, "error", NULL);
    bool all_are_same = true;
    size_t index;
    json_t *file;
    json_array_foreach (doctor->health->files, index, file) {
        check_file(doctor, file, refusal);
        all_are_same &= member_is(file, "state", "same");
    }
    /* Once the files have been put back, a refusal of all the new settings has cost nothing. */
    if (refusal && (!all_are_same || json_is_true(json_object_get(reload, "in_part"))))
        doctor_report(doctor,
                      finding_fault("reload", NULL, "reload_refused",
                                    "remove the cause and run `bindermesh reload`, or restart the "
                                    "node if the change takes that"),
                      "%s: %s", format_time(member_number(reload, "time")).text, refusal);
    if (member_text(reload, "waiting_for", NULL))
        doctor_report(
            doctor,
            finding_warning("reload", NULL, "reload_pending",
                            "if this lasts, see whether that process is stopped or keeps failing"),
            "a reload waits for %s", member_text(reload, "waiting_for", ""));
}
