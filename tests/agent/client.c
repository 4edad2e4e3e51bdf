/* Asks the probe service "demo" who it is, and whom it takes the caller for. */
#include "cluster/probe.h"

_Noreturn void check_failed(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: %s\n", file, line, condition);
    exit(1);
}

int main(void) {
    enum {
        CHECK_SERVICE = 2
    };
    RawDevice device;
    CHECK(raw_open(&device, "/dev/binder", RAW_MAP_SIZE) == 0);
    RawThread thread = {.fd = device.fd};
    RawParcel request = {0};
    raw_add_u32(&request, 0);
    raw_add_string16(&request, "android.os.IServiceManager");
    raw_add_string16(&request, "demo");

    RawTransaction call = raw_transaction(0, CHECK_SERVICE, 0, &request);
    RawTransaction reply;
    Flat service;
    CHECK(raw_call(&thread, &call, &reply) == 0 &&
          raw_get_object(&reply, 0, &service, sizeof service));
    call = raw_transaction(service.handle, CODE_WHO, 0, NULL);
    Who who;
    CHECK(raw_call(&thread, &call, &reply) == 0 && reply.data_size == sizeof who);
    memcpy(&who, raw_data(&reply), sizeof who);
    printf("tag=%s uid=%u\n", who.tag, who.caller_uid);
    return 0;
}
