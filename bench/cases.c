/* Every case, with its baseline and its target. */
#include "case.h"

#include "base/clock.h"

// clang-format off
#define LOCAL {.label = "bindermesh", .ipc = IPC_LOCAL}
#define ZEROMQ {.label = "bindermesh, ZeroMQ", .ipc = IPC_REMOTE}
#define DIRECT {.label = "bindermesh, direct", .ipc = IPC_REMOTE, .transport = "direct"}
#define INTERCEPTED {.label = "bindermesh, intercepted", .ipc = IPC_LOCAL, .is_intercepted = true}
#define KERNEL {.label = "kernel binder", .ipc = IPC_KERNEL}
#define TO_KERNEL(rest) {.label = "to the kernel's driver", .ipc = IPC_REMOTE, \
                         .serves_on_kernel = true, .rest_seconds = (rest)}
#define TO_OURS {.label = "to ours", .ipc = IPC_REMOTE}
#define UNIX {.label = "Unix socket", .ipc = IPC_UNIX}
#define UNIX_EPOLL {.label = "Unix socket, epoll", .ipc = IPC_UNIX, .threads = 1}
#define TLS {.label = "TLS on TCP", .ipc = IPC_TLS}
#define DBUS {.label = "D-Bus", .ipc = IPC_DBUS}
#define GRPC {.label = "gRPC with TLS", .ipc = IPC_GRPC}
#define COMPARE(...) .measure = measure_comparison, .comparison = {.sides = __VA_ARGS__}

const Case cases[] = {
    {"local-64", "Local, 64 B, back to back",
     COMPARE({LOCAL, UNIX}, OP_ECHO, 64, .goal = GOAL_FASTER, .target = 50, .max_syscalls = 0.01)},
    {"local-64k", "Local, 64 KiB",
     COMPARE({LOCAL, UNIX}, OP_ECHO, 65536, .goal = GOAL_FASTER, .target = 8)},
    {"local-paced", "Local, 64 B, one call a millisecond",
     COMPARE({LOCAL, UNIX}, OP_ECHO, 64, .interval = NS_PER_MS, .goal = GOAL_TIME, .target = 1.2,
             .max_cpu_ratio = 2)},
    {"local-pinned", "Local, 64 B, all on one core",
     COMPARE({LOCAL, UNIX}, OP_ECHO, 64, .pinned = true, .goal = GOAL_TIME, .target = 1.2)},
    {"kernel-64", "Local, 64 B, in the QEMU guest", .in_guest = true,
     COMPARE({LOCAL, KERNEL}, OP_ECHO, 64, .goal = GOAL_FASTER, .target = 4)},
    {"kernel-64k", "Local, 64 KiB, in the QEMU guest", .in_guest = true,
     COMPARE({LOCAL, KERNEL}, OP_ECHO, 65536, .goal = GOAL_FASTER, .target = 1)},
    {"kernel-binders", "1,000 binders to another node, in the QEMU guest", .in_guest = true,
     COMPARE({TO_KERNEL(3), TO_OURS}, OP_GIVE_MANY, 64, .goal = GOAL_TIME, .target = 5)},
    {"kernel-binders-warm", "1,000 binders just after 1,000 have gone", .in_guest = true,
     COMPARE({TO_KERNEL(0), TO_OURS}, OP_GIVE_MANY, 64, .goal = GOAL_TIME, .target = 5)},
    {"local-clients", "Local, 64 B, 16 client processes",
     COMPARE({LOCAL, UNIX, UNIX_EPOLL}, OP_ECHO, 64, .clients = 16, .goal = GOAL_RATE, .target = 3)},
    {"local-dbus", "Local, 64 B, against D-Bus",
     COMPARE({LOCAL, DBUS}, OP_ECHO, 64, .goal = GOAL_FASTER, .target = 30)},
    {"local-object", "Local, 64 B and an object",
     COMPARE({LOCAL, UNIX}, OP_LEND, 64, .goal = GOAL_TIME, .target = 2)},
    {"local-aidl", "Local, a parcelable with 64 B, by generated code",
     COMPARE({{.label = "generated", .ipc = IPC_LOCAL, .worker = "bench/generated-worker"},
              {.label = "hand-written", .ipc = IPC_LOCAL, .worker = "bench/by-hand-worker"}},
             OP_ECHO, 64, .goal = GOAL_TIME, .target = 1.1)},
    {"local-intercepted", "Local, 64 B, the client intercepted",
     COMPARE({INTERCEPTED, UNIX}, OP_ECHO, 64, .goal = GOAL_TIME, .target = 2.5)},
    {"local-open", "Intercepted, opening another file",
     COMPARE({INTERCEPTED, LOCAL}, OP_OPEN, 64, .goal = GOAL_TIME, .target = 10)},
    {"local-oneway", "Local oneway, 64 B",
     COMPARE({LOCAL, UNIX}, OP_ONEWAY, 64, .goal = GOAL_RATE, .target = 8)},
    /* ZeroMQ's targets are its ratios in the first release. */
    {"remote-64", "ZeroMQ, 64 B",
     COMPARE({ZEROMQ, TLS}, OP_ECHO, 64, .goal = GOAL_TIME, .target = 4.1)},
    {"direct-64", "Direct, 64 B",
     COMPARE({DIRECT, TLS}, OP_ECHO, 64, .goal = GOAL_TIME, .target = 1.6)},
    {"remote-4k", "ZeroMQ, 4 KiB",
     COMPARE({ZEROMQ, TLS}, OP_ECHO, 4096, .goal = GOAL_TIME, .target = 3.2)},
    {"direct-4k", "Direct, 4 KiB",
     COMPARE({DIRECT, TLS}, OP_ECHO, 4096, .goal = GOAL_TIME, .target = 1.6)},
    {"remote-64k", "ZeroMQ, 64 KiB",
     COMPARE({ZEROMQ, TLS}, OP_ECHO, 65536, .goal = GOAL_TIME, .target = 2.3)},
    {"direct-64k", "Direct, 64 KiB",
     COMPARE({DIRECT, TLS}, OP_ECHO, 65536, .goal = GOAL_TIME, .target = 1.35)},
    {"remote-oneway", "ZeroMQ, oneway, 64 B",
     COMPARE({ZEROMQ, TLS}, OP_ONEWAY, 64, .goal = GOAL_RATE, .target = 4.4)},
    {"direct-oneway", "Direct, oneway, 64 B",
     COMPARE({DIRECT, TLS}, OP_ONEWAY, 64, .goal = GOAL_RATE, .target = 5)},
    {"remote-clients", "ZeroMQ, 64 B, 16 callers",
     COMPARE({ZEROMQ, TLS}, OP_ECHO, 64, .clients = 16, .goal = GOAL_RATE, .target = 0.45)},
    {"direct-clients", "Direct, 64 B, 16 callers",
     COMPARE({DIRECT, TLS}, OP_ECHO, 64, .clients = 16, .goal = GOAL_RATE, .target = 1)},
    {"remote-paced", "ZeroMQ, one call a millisecond",
     COMPARE({ZEROMQ, TLS}, OP_ECHO, 64, .interval = NS_PER_MS, .goal = GOAL_TIME, .target = 4.1)},
    {"direct-paced", "Direct, one call a millisecond",
     COMPARE({DIRECT, TLS}, OP_ECHO, 64, .interval = NS_PER_MS, .goal = GOAL_TIME, .target = 2,
             .max_cpu_ratio = 3)},
    {"remote-stream", "ZeroMQ, a stream at 20 ms",
     COMPARE({ZEROMQ, TLS}, OP_STREAM, 65536, .on_long_path = true, .goal = GOAL_RATE, .target = 0.8)},
    {"direct-stream", "Direct, a stream at 20 ms",
     COMPARE({DIRECT, TLS}, OP_STREAM, 65536, .on_long_path = true, .goal = GOAL_RATE, .target = 0.8)},
    {"direct-far-oneway", "Direct, oneway, 4 KiB, at 20 ms",
     COMPARE({DIRECT, TLS}, OP_ONEWAY, 4096, .on_long_path = true, .goal = GOAL_RATE, .target = 0.8)},
    {"remote-file", "ZeroMQ, a file of 1 GiB",
     COMPARE({ZEROMQ, TLS}, OP_FILE, 65536, .file_mib = 1024, .goal = GOAL_RATE, .target = 0.7)},
    {"direct-file", "Direct, a file of 1 GiB",
     COMPARE({DIRECT, TLS}, OP_FILE, 65536, .file_mib = 1024, .goal = GOAL_RATE, .target = 0.7)},
    {"remote-heap", "ZeroMQ, one changed page in 16 MiB",
     COMPARE({ZEROMQ, TLS}, OP_HEAP, 4096, .file_mib = 16, .goal = GOAL_FASTER, .target = 3)},
    {"direct-grpc-64", "Direct, 64 B, against gRPC",
     COMPARE({DIRECT, GRPC}, OP_ECHO, 64, .goal = GOAL_TIME, .target = 0.75)},
    {"direct-grpc-64k", "Direct, 64 KiB, against gRPC",
     COMPARE({DIRECT, GRPC}, OP_ECHO, 65536, .goal = GOAL_TIME, .target = 0.3)},
    {"lookup-remote", "Look-up of a remote name",
     COMPARE({{.label = "remote name", .ipc = IPC_REMOTE},
              {.label = "local name", .ipc = IPC_BESIDE_PEER}},
             OP_LOOKUP, 64, .goal = GOAL_TIME, .target = 1.2)},
    {"lookup-many", "Look-up among 10,000 names",
     COMPARE({{.label = "10,000 names", .ipc = IPC_LOCAL, .names = 10000},
              {.label = "10 names", .ipc = IPC_LOCAL, .names = 10}},
             OP_LOOKUP, 64, .goal = GOAL_TIME, .target = 1.5)},
    {"cost-idle", "An idle node with one peer", .measure = measure_idle},
    {"cost-processes", "Many processes on one service", .measure = measure_processes},
    {"scale-mesh", "A full mesh on one machine", .measure = measure_mesh},
    {"scale-names", "Ten times the names", .measure = measure_growth_names},
    {"scale-objects", "Ten times the objects", .measure = measure_growth_objects},
    {"scale-calls", "Ten times the calls in flight", .measure = measure_growth_calls},
    {0},
};
// clang-format on
