/* What is allowed in a conf file, but will not work as expected on this host. */
#pragma once

#include "config/config.h"

void warnings_log(const Config *config);
