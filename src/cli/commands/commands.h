/* Every command. Each is defined in the file of its name, or beside its nearest relative. */
#pragma once

#include "cli/common/command.h"

extern const Command command_add_node;
extern const Command command_call;
extern const Command command_cert;
extern const Command command_check;
extern const Command command_cmd;
extern const Command command_container;
extern const Command command_debug;
extern const Command command_describe;
extern const Command command_doctor;
extern const Command command_dump;
extern const Command command_failures;
extern const Command command_help;
extern const Command command_init;
extern const Command command_list;
extern const Command command_metrics;
extern const Command command_pack;
extern const Command command_ping;
extern const Command command_reload;
extern const Command command_remove_node;
extern const Command command_restart;
extern const Command command_run;
extern const Command command_service;
extern const Command command_status;
extern const Command command_top;
extern const Command command_trace;
extern const Command command_wait;
extern const Command command_watch;
