/* Starting a program under an agent. */
#pragma once

/*
 * Replaces this process with the program, which so keeps the pid. It returns only if that fails,
 * with the status to exit with, and has logged why.
 */
int launch_program(const char *path, char **arguments);

/* The agent's side. `channel` brings the listener. Returns 0 or a negative errno. */
int launch_serve(int channel);
