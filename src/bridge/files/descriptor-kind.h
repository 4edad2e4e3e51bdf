/* Which file descriptors can cross to another host, and as what. */
#pragma once

#include "bridge/shared/peer.h"
#include <fcntl.h>

#ifndef F_SEAL_FUTURE_WRITE
#define F_SEAL_FUTURE_WRITE 0x0010
#endif

/* The name of the memfd that a receiver gets for a file of another host. */
#define COPY_NAME "bindermesh-copy"

typedef enum DescriptorForm {
    FORM_STREAM,
    FORM_MIRROR,
    FORM_EVENTFD,
    FORM_NULL,
    FORM_COPY, /* made once, inside the parcel, for a peer that has no mirrors */
} DescriptorForm;

typedef struct DescriptorKind {
    DescriptorForm form;
    StreamMode mode;
    DescriptorFlags flags;
} DescriptorKind;

/* Gives NULL, or why the descriptor cannot cross to that peer. It never asks a file system. */
const char *descriptor_classify(const Peer *peer, int fd, DescriptorKind *kind);
