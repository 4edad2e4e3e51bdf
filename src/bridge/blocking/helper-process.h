/*
 * Not even SIGKILL ends a wait for a FUSE server, and a process cannot end while one of its
 * threads waits, or before it has closed its files. Helper processes that share the bridge's table
 * of descriptors do that waiting, so that the bridge can stop.
 */
#pragma once

/*
 * Runs the function as the calling thread would, and returns when it is done. If no process can be
 * had, it runs on the calling thread.
 */
void helper_process_run(void (*run)(void *), void *argument);

/*
 * Starts a process, unless it runs already, that waits for this one to end in whatever way. It then
 * closes the sockets and pipes that a helper which hangs would keep open, and the listening port
 * with them.
 */
void helper_process_close_after_exit(void);
