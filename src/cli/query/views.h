/* The driver's debugging views: the broker's, or the kernel's in debugfs or binderfs. */
#pragma once

#include "cli/query/node.h"
#include "driver/link/inspect.h"

extern const char *const view_names[INSPECT_VIEW_COUNT];

typedef struct View {
    bool kernel;
    Buffer text; /* followed by a NUL */
} View;

#define AUTO_VIEW CLEANUP(view_deinit)

/* Returns a status, and leaves its reason in error_message. */
int view_read(View *view, const Node *node, InspectView which);
void view_deinit(View *view);

json_t *view_lines(const View *view);
/* For the broker's: each record as {"record": KIND, KEY: VALUE..., "children": [...]}. */
json_t *view_records(const View *view);
