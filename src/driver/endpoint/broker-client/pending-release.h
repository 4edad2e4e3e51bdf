/*
 * Giving grants back to the broker. Others decide how many handles we are sent and drop, so while
 * the broker is behind, what we owe is summed up here instead of filling the link to it.
 */
#pragma once

#include "driver/endpoint/broker-client/broker-request.h"

void pending_release_add(BrokerClient *broker, NodeId node, uint64_t grants,
                         uint64_t strong_grants);
/* Sends as much as the broker has room for. */
void pending_release_flush(BrokerClient *broker);
void pending_release_free_all(BrokerClient *broker);
