#include "base/log.h"
#include "client/ipc/internal.h"
#include "sm/server.h"

int main(void) {
    log_set_name("servicemanager");
    /* It answers in each caller's dialect, whatever bindermeshd's environment says. */
    unsetenv(ANDROID_VARIABLE);
    Handoff handoff;
    if (handoff_start(&handoff) < 0)
        return EXIT_FAILURE;
    if (handoff.facts.domain == DOMAIN_VNDBINDER)
        log_set_name("vndservicemanager");
    else if (handoff.facts.domain == DOMAIN_HWBINDER)
        log_set_name("hwservicemanager");
    if (handoff.facts.check_only)
        handoff_accept(&handoff);
    const bool stopped = handoff.facts.check_only || server_run(&handoff);
    handoff_deinit(&handoff);
    return stopped ? EXIT_SUCCESS : EXIT_FAILURE;
}
