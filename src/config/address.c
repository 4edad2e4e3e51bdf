#include "config/address.h"
#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#define DIGITS "0123456789"

static bool is_ipv6(const char *host) {
    char plain[INET6_ADDRSTRLEN];
    struct in6_addr parsed;
    const char *zone = strchrnul(host, '%');
    if (zone - host >= (ptrdiff_t)sizeof plain || (*zone && !config_is_node_name(zone + 1)))
        return false;
    *(char *)mempcpy(plain, host, (size_t)(zone - host)) = '\0';
    return inet_pton(AF_INET6, plain, &parsed) == 1;
}

/* A resolver would take 10.1 or 010.0.0.1 for addresses that nobody meant. */
static bool is_name_or_ipv4(const char *host) {
    struct in_addr parsed;
    if (host[strspn(host, DIGITS ".")] == '\0')
        return inet_pton(AF_INET, host, &parsed) == 1;
    return config_is_node_name(host);
}

static bool parse_port(const char *text, uint16_t *port) {
    if (*text == '\0') {
        *port = CONFIG_DEFAULT_PORT;
        return true;
    }
    const size_t digits = strspn(text + 1, DIGITS);
    const unsigned long number = strtoul(text + 1, NULL, 10);
    *port = (uint16_t)number;
    return *text == ':' && text[1 + digits] == '\0' && number >= 1 && number <= UINT16_MAX;
}

int address_parse(const char *text, char host[ADDRESS_HOST_SIZE], uint16_t *port) {
    const bool bracketed = *text == '[';
    const char *start = text + bracketed;
    const char *end = bracketed ? strchr(start, ']') : strchrnul(start, ':');
    if (!end || end - start >= ADDRESS_HOST_SIZE)
        return -EINVAL;
    *(char *)mempcpy(host, start, (size_t)(end - start)) = '\0';
    const bool good = bracketed ? is_ipv6(host) : is_name_or_ipv4(host);
    return good && parse_port(end + bracketed, port) ? 0 : -EINVAL;
}

char *address_format(char text[ADDRESS_TEXT_SIZE], const Address *address) {
    const bool bracketed = strchr(address->host, ':');
    snprintf(text, ADDRESS_TEXT_SIZE, "%s%s%s:%u", bracketed ? "[" : "", address->host,
             bracketed ? "]" : "", address->port);
    return text;
}

bool address_equal(const Address *a, const Address *b) {
    if (!a->host || !b->host)
        return a->host == b->host;
    return a->port == b->port && strcasecmp(a->host, b->host) == 0;
}
