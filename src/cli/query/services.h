/* The node's services, each as {"name", "node", "pid", "local", "chosen"}. */
#pragma once

#include "client/ipc/internal.h"
#include <jansson.h>

enum {
    SERVICE_ADDRESS_SIZE = 1024
};

json_t *service_describe(const bm_service_info *info);
/* Returns a status, with an array in `services` in either case. */
int services_list(bm_connection *connection, json_t **services);

/* The name by which a look-up gives this very service: NAME or NAME@NODE. Returns `out`. */
char *service_address(char out[SERVICE_ADDRESS_SIZE], const json_t *service);
