/* Finds out what methods a service has. */
#pragma once

#include "aidl/language/schema.h"
#include "cli/common/command.h"

/* Further folders of interfaces, with colons between them. They come before the installed one. */
#define AIDL_PATH_VARIABLE "BINDERMESH_AIDL_PATH"

/* For a command's table. It may be given several times. */
#define AIDL_OPTION                                                                                \
    { "aidl", "DIR", "search DIR for .aidl files; may be repeated" }

typedef struct Interface {
    AidlSchema *schema;
    const AidlDeclaration *declaration; /* NULL if it is not known */
    bool self_described;
} Interface;

#define AUTO_INTERFACE CLEANUP(interface_deinit)

void interface_deinit(Interface *interface);

/* Reports an --aidl that is no folder. */
ExitStatus interface_check_options(const Invocation *invocation);

/*
 * Looks in the folders of --aidl, then asks the service, then looks in the installed folders. With
 * a NULL descriptor it asks the service for that too, and with a NULL service it asks nothing.
 * Returns a status, with the reason in error_message. BM_NAME_NOT_FOUND: it is described nowhere.
 */
int interface_find(Interface *interface, const Invocation *invocation, bm_object *service,
                   const char *descriptor);
