/*
 * A long network path on loopback: a TCP relay that holds each byte back, and limits the bandwidth.
 * It needs neither root nor the kernel's netem.
 */
#pragma once

#include <stdint.h>

enum {
    LONG_PATH_ROUND_TRIP_MS = 20,
    LONG_PATH_BYTES_PER_SECOND = 50 * 1000 * 1000,
};

/* Returns a port of 127.0.0.1 that leads to `host` and `port`, until this process ends. */
uint16_t long_path_open(const char *host, uint16_t port);
