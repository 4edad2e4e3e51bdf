/* What each of our folders holds. */
#pragma once

#include "driver/binderfs/name.h"

#define DEV_PATH "/dev"

/* `folder` is DEV_PATH, or the path of a NAME_FOLDER. `entry` has no slash. */
bool entries_find(const char *runtime_dir, const char *folder, const char *entry, Name *name);
