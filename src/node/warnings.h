/* What is allowed in a conf file, but will keep a service from working on this host. */
#pragma once

#include "config/config.h"

void warnings_log(const Config *config);
