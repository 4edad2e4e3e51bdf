/* An echo method of a byte array, with sd-bus, through the bus whose socket is in the folder. */
#include "worker.h"

#include <stdio.h>
#include <systemd/sd-bus.h>

#define NAME "bench.Echo"
#define OBJECT "/bench/Echo"
#define METHOD "Echo"
#define AUTO_MESSAGE CLEANUP(sd_bus_message_unrefp)

static sd_bus *bus;

static void connect_bus(const Order *order, UNUSED Outcome *outcome) {
    AUTO_FREE char *address = NULL;
    must_libc(asprintf(&address, "unix:path=%s/bus", order->folder), "name the bus");
    must(sd_bus_new(&bus), "make a connection");
    must(sd_bus_set_address(bus, address), "name the bus");
    must(sd_bus_set_bus_client(bus, 1), "become a client");
    /* Or else the service would ask the bus who each caller is. */
    must(sd_bus_set_trusted(bus, 1), "trust the bus");
    must(sd_bus_start(bus), "connect to the bus");
}

static int echo(sd_bus_message *call, UNUSED void *userdata, UNUSED sd_bus_error *error) {
    AUTO_MESSAGE sd_bus_message *reply = NULL;
    const void *bytes;
    size_t size;
    must(sd_bus_message_read_array(call, 'y', &bytes, &size), "read a call");
    must(sd_bus_message_new_method_return(call, &reply), "make a reply");
    must(sd_bus_message_append_array(reply, 'y', bytes, size), "fill a reply");
    return must(sd_bus_send(bus, reply, NULL), "reply");
}

static void *loop(UNUSED void *nothing) {
    for (;;)
        if (must(sd_bus_process(bus, NULL), "serve") == 0)
            must(sd_bus_wait(bus, UINT64_MAX), "wait for a call");
    return NULL;
}

static void serve(const Order *order, Outcome *outcome) {
    static const sd_bus_vtable methods[] = {
        SD_BUS_VTABLE_START(0),
        SD_BUS_METHOD(METHOD, "ay", "ay", echo, SD_BUS_VTABLE_UNPRIVILEGED),
        SD_BUS_VTABLE_END,
    };
    connect_bus(order, outcome);
    must(sd_bus_add_object_vtable(bus, NULL, OBJECT, NAME, methods, NULL), "add the object");
    must(sd_bus_request_name(bus, NAME, 0), "take the name");
    thread_run_detached(loop, NULL);
}

static void step_echo(UNUSED const Order *order, const Message *message) {
    AUTO_MESSAGE sd_bus_message *call = NULL, *reply = NULL;
    const void *bytes;
    size_t size;
    must(sd_bus_message_new_method_call(bus, &call, NAME, OBJECT, NAME, METHOD), "make a call");
    must(sd_bus_message_append_array(call, 'y', message->bytes, message->size), "fill a call");
    must(sd_bus_call(bus, call, 0, NULL, &reply), "call");
    must(sd_bus_message_read_array(reply, 'y', &bytes, &size), "read a reply");
    message_check_reply(message, bytes, size);
}

const Action transport[OP_COUNT] = {
    [OP_SERVE] = {.once = serve},
    [OP_CONNECT] = {.once = connect_bus},
    [OP_ECHO] = {.step = step_echo},
};
