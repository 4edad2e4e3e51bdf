/*
 * Random schedules for world.h. `test-simulation FIRST_SEED COUNT` runs others than the usual ones.
 * Half are calm: connections break and receivers stall, but no call may fail and nothing may die.
 * A quarter have all three contexts on their sessions.
 */
#include "base/clock.h"
#include "bridge/lib/lazy.h"
#include "lib/testing.h"
#include <signal.h>

enum {
    STEPS = 120,
    MAX_DEPTH = 8,
};

static uint64_t first_seed = 1;
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
static uint64_t n_schedules = 150;
#else
static uint64_t n_schedules = 1500;
#endif

static uint64_t below(const World *world, uint64_t bound) {
    return network_random(world->network, bound);
}

static Holding any_holding(const Host *host) {
    return host->n_holdings ? host->holdings[below(host->world, host->n_holdings)] : (Holding){0};
}

static bool choose_target(Host *host, Holding *target) {
    for (int attempt = 0; attempt < 4; attempt++) {
        *target = any_holding(host);
        if (target->proxy && target->strong && !holding_is_dead(host, *target))
            return true;
    }
    return false;
}

static Load any_load(const Host *host) {
    const World *world = host->world;
    /* Larger parcels are overtaken by smaller ones, and the largest fill a oneway window. */
    Load load = {.padding = below(world, 8) ? 0 : below(world, 24) ? 9000 : 270000};
    for (uint64_t count = host->n_holdings ? below(world, WORLD_CARRIED + 1) : 0; count > 0;
         count--) {
        Holding *carried = &load.carried[load.n_carried++];
        *carried = any_holding(host);
        carried->strong &= below(world, 6) > 0;
    }
    return load;
}

static void call(Host *host, Errand *parent) {
    Holding target;
    const Load load = any_load(host);
    if (choose_target(host, &target))
        host_call(host, parent, target, &load);
}

static void call_oneway(Host *host) {
    Holding target;
    for (uint64_t count = choose_target(host, &target) ? 1 + below(host->world, 4) : 0; count > 0;
         count--) {
        const Load load = any_load(host);
        host_call_oneway(host, target, &load);
    }
}

static void serve(World *world) {
    for (uint32_t i = world->n_errands; i-- > 0;) {
        Errand *errand = &world->errands[i];
        if (!errand_can_go_on(errand) || below(world, 2))
            continue;
        const Load load = any_load(errand->callee);
        if (below(world, 2) && errand->thread->depth < MAX_DEPTH)
            call(errand->callee, errand);
        else
            errand_answer(errand, &load);
    }
}

static void set_name(Host *host) {
    if (world_has_open_claims(host->world))
        return;
    Holding holding = below(host->world, 2) ? host_make_thing(host) : any_holding(host);
    if (!holding.strong || holding_is_dead(host, holding))
        holding = (Holding){0};
    host_set_name(host, (unsigned)below(host->world, WORLD_NAMES), holding);
}

static void use_lazy_service(Host *host) {
    const World *world = host->world;
    const unsigned from = (unsigned)below(world, world->n_hosts);
    const uint64_t choice = below(world, 4);
    for (unsigned i = 0; i < world->n_hosts && choice < 2; i++)
        lazy_look_up(host, i);
    if (choice == 2)
        lazy_release(host, from);
    if (choice >= 2)
        lazy_try_exit(host);
}

static void act(Host *host) {
    World *world = host->world;
    const uint64_t choice = below(world, 24);
    if (choice < 4)
        call(host, NULL);
    else if (choice < 7)
        call_oneway(host);
    else if (choice < 11)
        serve(world);
    else if (choice < 14)
        host_look_up(host, (unsigned)below(world, world->n_hosts),
                     (unsigned)below(world, WORLD_NAMES));
    else if (choice < 17 && host->n_holdings > 0)
        host_drop(host, below(world, host->n_holdings));
    else if (choice < 18)
        set_name(host);
    else if (choice < 19)
        host_make_thing(host);
    else if (choice < 20)
        world->things[1 + below(world, world->n_things)].is_stalled = below(world, 2);
    else
        use_lazy_service(host);
}

static void disturb(Host *host) {
    World *world = host->world;
    const unsigned other =
        (host->index + 1 + (unsigned)below(world, world->n_hosts - 1)) % world->n_hosts;
    switch (below(world, world->is_calm ? 2 : 6)) {
    case 0:
        network_cut(world->network, host->index, other);
        break;
    case 1:
        network_silence(world->network, host->index, other, 30 * NS_PER_MS);
        break;
    case 2:
        network_silence(world->network, host->index, other, 3 * NS_PER_MS * NETWORK_TIMEOUT_MS / 2);
        for (int i = 0; i < 10; i++)
            world_run(world, NETWORK_TIMEOUT_MS * NS_PER_MS / 10);
        break;
    case 3:
        host_stop(host, below(world, 2));
        break;
    case 4:
        host_restrict(host, !host->is_restricted);
        break;
    default:
        thing_kill(world, 1 + (uint32_t)below(world, world->n_things));
    }
}

static char seed_line[64];

static void name_seed(UNUSED int signal) {
    size_t length = 0;
    while (seed_line[length])
        length++;
    if (write(STDERR_FILENO, seed_line, length) < 0)
        _exit(1);
}

/* Returns how many two-way calls succeeded. */
static size_t run_schedule(uint64_t seed, bool is_calm) {
    snprintf(seed_line, sizeof seed_line, "in the schedule of seed %llu\n",
             (unsigned long long)seed);
    World *world = world_new(seed, 3 + seed % 2);
    world->is_calm = is_calm;
    for (unsigned a = 0; a + 2 < world->n_hosts; a++)
        for (unsigned b = a + 2; b < world->n_hosts; b++)
            if (below(world, 2))
                world_separate(world, a, b);
    const unsigned n_contexts = below(world, 4) ? 1 : DOMAIN_COUNT;
    for (Domain domain = 1; domain < n_contexts; domain++)
        world_add_context(world, domain);
    for (unsigned i = 0; i < world->n_hosts; i++) {
        host_start(&world->hosts[i]);
        for (World *context = world; context; context = context->next) {
            host_set_name(&context->hosts[i], 0, host_make_thing(&context->hosts[i]));
            host_set_name(&context->hosts[i], 1, host_make_thing(&context->hosts[i]));
        }
    }
    world_settle(world);
    for (unsigned step = 0; step < STEPS * n_contexts; step++) {
        World *context = world;
        for (uint64_t skipped = below(world, n_contexts); skipped > 0; skipped--)
            context = context->next;
        Host *host = &context->hosts[below(world, world->n_hosts)];
        if (!host->is_running)
            host_start(host);
        else if (below(world, 16) == 0)
            disturb(host);
        else
            act(host);
        if (below(world, 3))
            world_run(world, below(world, 4 * NS_PER_MS));
    }
    size_t n_succeeded = 0;
    for (uint32_t i = 0; i < world->n_errands; i++)
        n_succeeded += world->errands[i].has_ended && !world->errands[i].has_failed;
    world_finish(world);
    return n_succeeded;
}

static void run_schedules(bool is_calm) {
    size_t n_succeeded = 0;
    signal(SIGABRT, name_seed);
    for (uint64_t seed = first_seed; seed < first_seed + n_schedules; seed++)
        n_succeeded += run_schedule(seed, is_calm);
    print_message("%llu schedules, %zu calls answered\n", (unsigned long long)n_schedules,
                  n_succeeded);
    assert_true(n_succeeded > n_schedules);
}

static void calm_schedules_lose_nothing(UNUSED void **state) {
    run_schedules(true);
}

static void rough_schedules_repeat_and_leak_nothing(UNUSED void **state) {
    run_schedules(false);
}

int main(int argc, char **argv) {
    if (argc == 3) {
        first_seed = strtoull(argv[1], NULL, 10);
        n_schedules = strtoull(argv[2], NULL, 10);
    } else {
        alarm(300);
    }
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(calm_schedules_lose_nothing),
        cmocka_unit_test(rough_schedules_repeat_and_leak_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
