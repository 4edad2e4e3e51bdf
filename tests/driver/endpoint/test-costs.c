/* What the driver takes of descriptors, memory and the processor when little is going on. */
#include "base/file.h"
#include "driver/lib/service.h"
#include "driver/link/link.h"
#include <glob.h>
#include <stdio.h>
#include <sys/mman.h>

enum {
    CROWD = 500,
    IDLE_LINK_BYTES = 64 << 10,
    QUIET_SPAN_MS = 1200, /* longer than any timer of the driver */
};

static void join_crowd(UNUSED uintptr_t argument) {
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){1024, 1024}), 0);
    RawThread thread = client_open();
    for (int i = 0; i < 4; i++)
        client_echo_object(&thread, 0x1000);
    site.board->ready++;
    sem_wait(&site.board->bystander_doorbell);
    client_echo(&thread, 0, 64);
    assert_int_equal(service_ask_who(&thread, 0).pid, getpid());
    client_close();
}

static void five_hundred_processes_call_one_service(UNUSED void **state) {
    site_need_speed();
    static pid_t crowd[CROWD];
    for (uint32_t i = 0; i < CROWD; i++) {
        crowd[i] = actor_start(join_crowd, 0);
        AWAIT(site.board->ready + 8 > i);
    }
    AWAIT(site.board->ready == CROWD);
    for (size_t i = 0; i < CROWD; i++)
        sem_post(&site.board->bystander_doorbell);
    for (size_t i = 0; i < CROWD; i++)
        actor_finish(crowd[i]);
}

/* The pages of our link's memfd that exist, whichever side has touched them. */
static size_t resident_bytes(const char *name) {
    enum {
        PAGES = (LINK_HEADER_SIZE + 4 * (size_t)LINK_BROKER_SEGMENT) / 4096
    };
    /* By place in the file, since windows overlap. */
    static unsigned char pages[PAGES];
    memset(pages, 0, sizeof pages);
    const size_t page = (size_t)getpagesize();
    CLEANUP(buffer_deinit) Buffer maps = {0};
    assert_int_equal(file_read("/proc/self/maps", SIZE_MAX / 2, &maps), 0);
    for (char *rest = (char *)maps.data, *line; (line = strsep(&rest, "\n"));) {
        if (!strstr(line, name))
            continue;
        const uintptr_t start = strtoull(line, &line, 16);
        const size_t size = strtoull(line + 1, &line, 16) - start;
        const size_t offset = strtoull(line + strlen(" rw-s "), NULL, 16);
        assert_true((offset + size) / page <= PAGES);
        assert_int_equal(mincore((void *)start, size, pages + offset / page), 0);
    }
    size_t bytes = 0;
    for (size_t i = 0; i < PAGES; i++)
        bytes += pages[i] & 1 ? page : 0;
    return bytes;
}

static void measure_link(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    for (int i = 0; i < 500; i++)
        client_echo(&thread, 0, 64);
    assert_in_range(resident_bytes("binder-link"), 1, IDLE_LINK_BYTES - PRESENCE_SIZE);

    for (int i = 0; i < 4; i++)
        client_echo(&thread, 0, 400000);
    AWAIT(resident_bytes("binder-link") < IDLE_LINK_BYTES - PRESENCE_SIZE);
    assert_in_range(resident_bytes("binder-control"), 1, IDLE_LINK_BYTES - PRESENCE_SIZE);
    client_echo(&thread, 0, 400000);
    client_close();
}

static void an_idle_link_is_small_even_after_large_calls(UNUSED void **state) {
    if (getpagesize() != 4096) {
        print_message("skipped: the figure is for pages of 4 KiB\n");
        skip();
    }
    actor_run(measure_link, 0);
}

/* Returns its context switches. Threads that are awake count too: a spinner may make none. */
static uint64_t count_activity(pid_t pid, uint64_t *awake) {
    static const char *const keys[] = {"\nvoluntary_ctxt_switches:",
                                       "\nnonvoluntary_ctxt_switches:"};
    char pattern[64];
    glob_t threads;
    uint64_t switches = 0;
    snprintf(pattern, sizeof pattern, "/proc/%d/task/*/status", pid);
    assert_int_equal(glob(pattern, 0, NULL, &threads), 0);
    for (size_t i = 0; i < threads.gl_pathc; i++) {
        CLEANUP(buffer_deinit) Buffer status = {0};
        assert_int_equal(file_read(threads.gl_pathv[i], SIZE_MAX / 2, &status), 0);
        const char *text = (const char *)status.data;
        *awake += !strstr(text, "\nState:\tS");
        for (size_t k = 0; k < ARRAY_SIZE(keys); k++)
            switches += strtoull(strstr(text, keys[k]) + strlen(keys[k]), NULL, 10);
    }
    globfree(&threads);
    return switches;
}

static bool stay_asleep(const pid_t *pids, size_t count) {
    uint64_t awake = 0;
    uint64_t switches = 0;
    for (size_t i = 0; i < count; i++)
        switches -= count_activity(pids[i], &awake);
    if (awake == 0)
        usleep(QUIET_SPAN_MS * 1000);
    for (size_t i = 0; i < count; i++)
        switches += count_activity(pids[i], &awake);
    return awake == 0 && switches == 0;
}

static void work_then_rest(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    client_echo(&thread, 0, 100000);
    client_deposit(&thread, 0x1000);
    assert_int_equal(raw_flush(&thread), 0);
    site.board->ready++;
    service_loop(NULL);
}

static void idle_processes_never_wake(UNUSED void **state) {
#ifdef __SANITIZE_THREAD__
    print_message("skipped: ThreadSanitizer has a thread that wakes by itself\n");
    skip();
#endif
    const pid_t pids[] = {site.broker, site.service, actor_start(work_then_rest, 0)};
    AWAIT(site.board->ready == 1);
    AWAIT(stay_asleep(pids, ARRAY_SIZE(pids)));
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, service_set_up, site_stop)
    const struct CMUnitTest tests[] = {
        TEST(five_hundred_processes_call_one_service),
        TEST(an_idle_link_is_small_even_after_large_calls),
        TEST(idle_processes_never_wake),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
