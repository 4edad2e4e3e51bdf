/* Clients that deal in calls. */
#include "cluster/probe.h"
#include <fcntl.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/time.h>
#include <time.h>

enum {
    FLOOD_CALL_SIZE = 2048,
    BACKLOG_CALL_SIZE = 20000,
    BACKLOG_CALLS = 40,
    MAX_CHAIN = 12,
};

/* 0 if the same bytes came back, or the error. */
static int try_echo(uint32_t handle, size_t size, size_t salt) {
    uint8_t *bytes = malloc(size + 1);
    CHECK(bytes);
    for (size_t i = 0; i < size; i++)
        bytes[i] = pattern_byte(salt + i);
    const RawTransaction call = raw_plain_transaction(handle, CODE_ECHO, 0, bytes, size);
    RawTransaction reply;
    const int r = probe_try(&call, &reply);
    if (r == 0) {
        CHECK(reply.data_size == size && memcmp(raw_data(&reply), bytes, size) == 0);
        probe_free(&reply);
    }
    free(bytes);
    return r;
}

Counters counters_of(uint32_t handle) {
    Counters now;
    probe_ask(handle, CODE_COUNTERS, NULL, &now, sizeof now);
    return now;
}

/* echo NAME */
void command_echo(char **words) {
    static const size_t sizes[] = {0, 1, 64, 4097, 65536, 300000};
    const uint32_t handle = probe_need(words[0]);
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        CHECK(try_echo(handle, sizes[i], i) == 0);
}

/* Calls the first object, which calls the second, and so on. Gives how many answered. */
static size_t run_chain(const Flat *objects, size_t count, Who *answers) {
    RawParcel parcel = {0};
    for (size_t i = 1; i < count; i++)
        raw_add_object(&parcel, &objects[i], sizeof objects[i]);
    const RawTransaction call = raw_transaction(objects[0].handle, CODE_CHAIN, 0, &parcel);
    RawTransaction reply;
    if (probe_try(&call, &reply) != 0)
        return 0;
    const size_t n_answers = reply.data_size / sizeof(Who);
    CHECK(n_answers <= count);
    for (size_t i = 0; i < n_answers; i++)
        memcpy(&answers[n_answers - 1 - i], raw_data(&reply) + i * sizeof(Who), sizeof(Who));
    probe_free(&reply);
    return n_answers;
}

/* chain NAME...: "." is this client, which has no thread pool. Each process uses one thread. */
void command_chain(char **words) {
    const Flat own = probe_make_object();
    Flat objects[MAX_CHAIN] = {0};
    Who answers[MAX_CHAIN];
    size_t count = 0;
    for (; words[count]; count++) {
        CHECK(count < MAX_CHAIN);
        objects[count] = strcmp(words[count], ".") ? flat_of_handle(probe_need(words[count])) : own;
    }
    CHECK(run_chain(objects, count, answers) == count);
    for (size_t i = 0; i < count; i++) {
        CHECK(strcmp(words[i], ".") != 0 || answers[i].thread == (uint32_t)gettid());
        for (size_t j = 0; j < i; j++)
            CHECK((strcmp(words[i], words[j]) == 0) == (answers[i].thread == answers[j].thread));
    }
}

static int try_oneway(uint32_t handle, Code code, uint32_t number, size_t size) {
    uint32_t words[FLOOD_CALL_SIZE / 4] = {number};
    const RawTransaction call = raw_plain_transaction(handle, code, TF_ONE_WAY, words, size);
    return probe_try(&call, NULL);
}

static void count_to(uint32_t handle, uint32_t from, uint32_t end) {
    for (uint32_t number = from; number < end; number++)
        for (int r; (r = try_oneway(handle, CODE_COUNT, number, 64)) != 0; usleep(1000))
            CHECK(r == -ECOMM);
    while (counters_of(handle).counted != end)
        usleep(2000);
}

/* flood STUCK OTHER: oneway calls to a receiver that stops, and meanwhile to one that does not. */
void command_flood(char **words) {
    const uint32_t stuck = probe_need(words[0]);
    const uint32_t other = probe_need(words[1]);
    CHECK(try_oneway(stuck, CODE_BLOCK, 0, 4) == 0);
    uint32_t accepted = 0;
    /* A refusal may also mean that the bridge is merely behind, so it must last. */
    for (int refusals = 0; refusals < 20;) {
        const int r = try_oneway(stuck, CODE_COUNT, accepted, FLOOD_CALL_SIZE);
        CHECK((r == 0 || r == -ECOMM) && accepted < 10000);
        accepted += r == 0;
        refusals = r == 0 ? 0 : refusals + 1;
        if (r != 0)
            CHECK(try_echo(stuck, 64, 0) == 0 && usleep(2000) == 0);
    }
    count_to(other, 0, 300);
    while (counters_of(stuck).blocked == 0)
        usleep(1000);
    probe_ask(stuck, CODE_UNBLOCK, NULL, NULL, 0);
    count_to(stuck, accepted, accepted + 100);
    printf("%u calls waited\n", accepted);
}

static void count_with_object(uint32_t handle, uint32_t number, const Flat *object) {
    static const binder_size_t offset = 8;
    uint32_t words[BACKLOG_CALL_SIZE / 4] = {number};
    memcpy((uint8_t *)words + offset, object, sizeof *object);
    RawTransaction call =
        raw_plain_transaction(handle, CODE_COUNT, TF_ONE_WAY, words, sizeof words);
    call.data.ptr.offsets = (uintptr_t)&offset;
    call.offsets_size = sizeof offset;
    for (int r; (r = probe_try(&call, NULL)) != 0; usleep(1000))
        CHECK(r == -ECOMM);
}

static Flat null_descriptor(void) {
    Flat object = {.hdr.type = BINDER_TYPE_FD};
    object.handle = (uint32_t)open("/dev/null", O_RDWR);
    return object;
}

/* backlog NAME: more oneway calls with an object, then with a descriptor, than the service holds.
 */
void command_backlog(char **words) {
    const uint32_t handle = probe_need(words[0]);
    const Flat objects[] = {probe_make_object(), null_descriptor()};
    uint32_t number = 0;
    for (size_t i = 0; i < COUNT_OF(objects); i++) {
        CHECK(try_oneway(handle, CODE_BLOCK, 0, 4) == 0);
        for (int n = 0; n < BACKLOG_CALLS; n++)
            count_with_object(handle, number++, &objects[i]);
        while (counters_of(handle).blocked == 0)
            usleep(1000);
        probe_ask(handle, CODE_UNBLOCK, NULL, NULL, 0);
        count_to(handle, number, number + 1);
        number++;
    }
}

/* unwanted NAME: a oneway call with a descriptor that is refused does not hold up later calls. */
void command_unwanted(char **words) {
    const uint32_t handle = probe_need(words[0]);
    const Flat descriptor = null_descriptor();
    count_with_object(handle, UINT32_MAX, &descriptor);
    count_to(handle, 0, 3);
}

/* bulky NAME: holds the service up, and sends it two oneway calls of 480 KiB. */
void command_bulky(char **words) {
    static uint32_t numbers[(480 << 10) / 4];
    const uint32_t handle = probe_need(words[0]);
    const RawTransaction call =
        raw_plain_transaction(handle, CODE_COUNT, TF_ONE_WAY, numbers, sizeof numbers);
    CHECK(try_oneway(handle, CODE_BLOCK, 0, 4) == 0);
    for (numbers[0] = 0; numbers[0] < 2; numbers[0]++)
        for (int r; (r = probe_try(&call, NULL)) != 0; usleep(1000))
            CHECK(r == -ECOMM);
    while (counters_of(handle).blocked == 0)
        usleep(1000);
}

/* count-on NAME COUNT: one more oneway call arrives, after so many others. */
void command_count_on(char **words) {
    const uint32_t count = (uint32_t)strtoul(words[1], NULL, 10);
    count_to(probe_need(words[0]), count, count + 1);
}

typedef struct Crowd {
    uint32_t handle;
    sem_t returned;
} Crowd;

static void *call_slowly(void *argument) {
    Crowd *crowd = argument;
    probe_ask(crowd->handle, CODE_BLOCK, NULL, NULL, 0);
    sem_post(&crowd->returned);
    return NULL;
}

/* crowd NAME COUNT: a quick call gets past so many slow ones. */
void command_crowd(char **words) {
    static Crowd crowd;
    const uint32_t count = (uint32_t)strtoul(words[1], NULL, 10);
    crowd.handle = probe_need(words[0]);
    sem_init(&crowd.returned, 0, 0);
    for (uint32_t i = 0; i < count; i++)
        probe_start_thread(call_slowly, &crowd);
    while (counters_of(crowd.handle).blocked != count)
        usleep(10000);
    CHECK(try_echo(crowd.handle, 64, 0) == 0);
    probe_ask(crowd.handle, CODE_UNBLOCK, NULL, NULL, 0);
    for (uint32_t i = 0; i < count; i++)
        CHECK(sem_wait(&crowd.returned) == 0);
}

/* sizes NAME: a call, a reply and a oneway call that are too big for their receivers. */
void command_sizes(char **words) {
    const uint32_t handle = probe_need(words[0]);
    CHECK(try_echo(handle, RAW_MAP_SIZE + 4096, 0) == -ECOMM);
    CHECK(try_echo(handle, 64, 0) == 0);

    const RawParcel size = parcel_of_number(RAW_MAP_SIZE + 4096);
    RawTransaction call = raw_transaction(handle, CODE_PRODUCE, 0, &size);
    RawTransaction reply;
    CHECK(probe_try(&call, &reply) == -ECOMM);
    CHECK(try_echo(handle, 64, 0) == 0);

    static uint8_t zeros[RAW_MAP_SIZE / 2 + 4096];
    call = raw_plain_transaction(handle, CODE_BLOCK, TF_ONE_WAY, zeros, sizeof zeros);
    const int r = probe_try(&call, NULL);
    CHECK(r == 0 || r == -ECOMM);
    count_to(handle, 0, 7);
}

/* hang NAME: makes a call that waits, and tells how it ended. */
void command_hang(char **words) {
    const RawTransaction call = raw_transaction(probe_need(words[0]), CODE_BLOCK, 0, NULL);
    RawTransaction reply;
    const int r = raw_call(probe_thread(), &call, &reply);
    puts(r == -EPIPE ? "dead" : r == 0 && !(reply.flags & TF_STATUS_CODE) ? "answered" : "failed");
}

/* steady NAME: counts with two-way calls, 100 more after each SIGUSR1, until SIGTERM. */
void command_steady(char **words) {
    const uint32_t handle = probe_need(words[0]);
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    uint32_t number = 0;
    do {
        do {
            const RawParcel parcel = parcel_of_number(number);
            probe_ask(handle, CODE_COUNT, &parcel, NULL, 0);
        } while (++number % 100 != 0);
        printf("counted %u\n", number);
    } while (sigwaitinfo(&signals, NULL) == SIGUSR1);
}

static void ignore_signal(int number) {
    (void)number;
}

/* Counts while a signal ends its ioctls with EINTR, at a point that differs from call to call. */
void command_interrupted(char **words) {
    const uint32_t handle = probe_need(words[0]);
    const uint32_t count = (uint32_t)strtoul(words[1], NULL, 10);
    CHECK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore_signal}, NULL) == 0);
    for (uint32_t number = 0; number < count; number++) {
        const struct itimerval once = {.it_value.tv_usec = 1 + number % 150};
        const RawParcel parcel = parcel_of_number(number);
        CHECK(setitimer(ITIMER_REAL, &once, NULL) == 0);
        probe_ask(handle, CODE_COUNT, &parcel, NULL, 0);
    }
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL) == 0);
    printf("counted %u\n", counters_of(handle).counted);
}

/* Where a node goes, any call may end so. */
static bool succeeds(const RawTransaction *call, RawTransaction *reply) {
    const int r = probe_try(call, reply);
    CHECK(r == 0 || r == STATUS_DEAD_OBJECT);
    return r == 0;
}

static bool mix_objects(uint32_t one, uint32_t other) {
    RawTransaction call = raw_transaction(one, CODE_MAKE, 0, NULL);
    RawTransaction reply;
    if (!succeeds(&call, &reply))
        return false;
    const Flat objects[] = {flat_of_handle(other), probe_take_object(&reply), probe_make_object()};
    Who answers[COUNT_OF(objects)];
    const size_t count = run_chain(objects, COUNT_OF(objects), answers);
    CHECK(count == 0 || (count == COUNT_OF(objects) && answers[2].object == objects[2].binder &&
                         answers[2].thread == (uint32_t)gettid()));
    probe_count_reference(&objects[1], false);
    return count > 0;
}

static bool mix_stream(uint32_t handle, uint32_t size) {
    const RawParcel parcel = parcel_of_number(size);
    const RawTransaction call = raw_transaction(handle, CODE_OPEN, TF_ACCEPT_FDS, &parcel);
    RawTransaction reply;
    if (!succeeds(&call, &reply))
        return false;
    const int fd = (int)object_at(&reply, 0).handle;
    probe_free(&reply);
    const size_t got = pattern_read(fd, 0);
    close(fd);
    CHECK(got <= size);
    return got == size;
}

static bool mix_once(uint32_t one, uint32_t other, unsigned choice) {
    int r;
    switch (choice % 8) {
    case 0:
    case 1:
        return one != other && mix_objects(one, other);
    case 2:
        return mix_stream(one, choice % 200000);
    case 3:
        r = try_oneway(one, CODE_ECHO, 0, FLOOD_CALL_SIZE);
        CHECK(r == 0 || r == -ECOMM || r == STATUS_DEAD_OBJECT);
        return r == 0;
    default:
        r = try_echo(one, choice % 8 == 4 ? choice % 100000 : choice % 256, choice);
        CHECK(r == 0 || r == STATUS_DEAD_OBJECT);
        return r == 0;
    }
}

/* mix NAME NAME: calls of every kind while nodes come and go, until SIGTERM. */
void command_mix(char **words) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    probe_start_pool();
    puts("mixing");
    unsigned seed = (unsigned)getpid();
    unsigned long counts[2] = {0};
    const struct timespec pause = {.tv_nsec = 2000000};
    while (sigtimedwait(&signals, NULL, &pause) != SIGTERM) {
        const Flat services[] = {flat_of_handle(probe_find_if_bridged(words[0])),
                                 flat_of_handle(probe_find_if_bridged(words[1]))};
        for (int i = 0; i < 4 && services[0].handle && services[1].handle; i++)
            counts[mix_once(services[i % 2].handle, services[1 - i % 2].handle,
                            (unsigned)rand_r(&seed))]++;
        for (size_t i = 0; i < COUNT_OF(services); i++)
            if (services[i].handle)
                probe_count_reference(&services[i], false);
    }
    printf("%lu succeeded, %lu met a failure\n", counts[true], counts[false]);
}
