/* The node's services, each as {"name", "node", "pid", "local", "chosen", "lazy"}. */
#pragma once

#include "client/ipc/internal.h"
#include <jansson.h>

enum {
    SERVICE_ADDRESS_SIZE = 1024
};

json_t *service_describe(const bm_service_info *info);
/* Returns a status, with an array in `services` in either case. */
int services_list(bm_connection *connection, json_t **services);

/* Whoever looks such a service up keeps it running, so a command that only observes must not. */
static inline bool service_is_lazy(const json_t *service) {
    return json_is_true(json_object_get(service, "lazy"));
}

/* The name by which a look-up gives this very service: NAME or NAME@NODE. Returns `out`. */
char *service_address(char out[SERVICE_ADDRESS_SIZE], const json_t *service);
