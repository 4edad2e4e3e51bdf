/* From the record of a call to its description in JSON, with names and decoded values. */
#pragma once

#include "cli/commands/trace/collector.h"
#include "cli/commands/trace/names.h"
#include "cli/query/interface.h"

typedef struct KnownInterface KnownInterface;

typedef struct Describer {
    const Invocation *invocation;
    TraceNames *names;
    KnownInterface *interfaces; /* the latest first */
} Describer;

void describer_deinit(Describer *describer);

/* NULL if it is a call to a service that was not asked for. */
json_t *describe_call(Describer *describer, const CollectedCall *collected);
