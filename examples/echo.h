/* The interface of the echo service. */
#pragma once

#include <bindermesh/bindermesh.h>

#define ECHO_NAME "demo.echo"
#define ECHO_INTERFACE "demo.IEcho"
#define LISTENER_INTERFACE "demo.IListener"

enum {
    ECHO_ECHO = 1,     /* String echo(String text) */
    ECHO_TELL = 2,     /* void tell(IListener listener, String text): calls listener.hear(text) */
    LISTENER_HEAR = 1, /* void hear(String text) */
};
