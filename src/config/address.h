/* An Address as users write it: HOST[:PORT], with an IPv6 address in brackets. */
#pragma once

#include "config/config.h"

#define ADDRESS_CHOICES "a host name, IPv4 or [IPv6], then :PORT (1 to 65535) unless it is 7411"

enum {
    ADDRESS_HOST_SIZE = CONFIG_NAME_MAX + 1,
    ADDRESS_TEXT_SIZE = ADDRESS_HOST_SIZE + sizeof "[]:65535",
};

/* Returns 0 or -EINVAL. */
int address_parse(const char *text, char host[ADDRESS_HOST_SIZE], uint16_t *port);
/* The address must have a host. Returns `text`. */
char *address_format(char text[ADDRESS_TEXT_SIZE], const Address *address);
bool address_equal(const Address *a, const Address *b);
