#include "agent/seccomp/filter.h"
#include "agent/seccomp/syscalls.h"
#include "base/macros.h"
#include <errno.h>
#include <linux/filter.h>
#include <seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

enum {
    API_WITH_NOTIFICATION = 5
};

static int add_rules(scmp_filter_ctx filter) {
    int r = seccomp_attr_set(filter, SCMP_FLTATR_ACT_BADARCH, SCMP_ACT_ALLOW);
    if (r == 0 && syscall_architecture(1))
        r = seccomp_arch_add(filter, syscall_architecture(1));
    for (size_t i = 0; i < syscall_count && r == 0; i++) {
        const SyscallCondition *condition = &syscalls[i].condition;
        const struct scmp_arg_cmp comparison = {condition->index, SCMP_CMP_MASKED_EQ,
                                                condition->mask, condition->value};
        r = seccomp_rule_add_array(filter, SCMP_ACT_NOTIFY,
                                   seccomp_syscall_resolve_name(syscalls[i].name),
                                   condition->mask != 0, &comparison);
    }
    return r;
}

/* Returns how many instructions there are. */
static int compile(struct sock_filter code[BPF_MAXINSNS]) {
    AUTO_CLOSE int file = memfd_create("filter", MFD_CLOEXEC);
    if (file < 0)
        return -errno;
    /* Otherwise libseccomp asks the kernel, and its reason for refusing is lost. */
    seccomp_api_set(API_WITH_NOTIFICATION);
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    if (!filter)
        return -ENOMEM;
    const int r = add_rules(filter) ?: seccomp_export_bpf(filter, file);
    seccomp_release(filter);
    if (r < 0)
        return r;
    const ssize_t size = pread(file, code, BPF_MAXINSNS * sizeof *code, 0);
    return size < 0 ? -errno : (int)(size / (ssize_t)sizeof *code);
}

/* seccomp_load reports most of the kernel's reasons as one, and the user needs to know which. */
static int load(const struct sock_fprog *program) {
    const long listener =
        syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER,
                SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_SPEC_ALLOW, program);
    return listener < 0 ? -errno : (int)listener;
}

int filter_install(void) {
    static struct sock_filter code[BPF_MAXINSNS];
    const int count = compile(code);
    if (count < 0)
        return count;
    const struct sock_fprog program = {(unsigned short)count, code};
    const int listener = load(&program);
    if (listener != -EACCES)
        return listener;
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0 ? -errno : load(&program);
}
