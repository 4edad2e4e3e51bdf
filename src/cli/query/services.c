#include "cli/query/services.h"
#include "base/json.h"

json_t *service_describe(const bm_service_info *info) {
    return json_pack("{so so so sb sb sb}", "name", json_of_text(info->name), "node",
                     json_of_text(info->node), "pid",
                     info->pid ? json_integer(info->pid) : json_null(), "local", info->local,
                     "chosen", info->chosen, "lazy", info->lazy);
}

static void collect(void *services, const bm_service_info *info) {
    json_array_append_new(services, service_describe(info));
}

int services_list(bm_connection *connection, json_t **services) {
    *services = json_array();
    return bm_list_services(connection, collect, *services);
}

char *service_address(char out[SERVICE_ADDRESS_SIZE], const json_t *service) {
    const char *node = json_is_true(json_object_get(service, "chosen"))
                           ? NULL
                           : member_text(service, "node", NULL);
    snprintf(out, SERVICE_ADDRESS_SIZE, "%s%s%s", member_text(service, "name", ""), node ? "@" : "",
             node ? node : "");
    return out;
}
