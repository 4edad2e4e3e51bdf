/* The program's changes to its mappings. */
#pragma once

#include <stddef.h>

/* It is about to call munmap with these arguments. */
void mapping_removing(const void *start, size_t size);
