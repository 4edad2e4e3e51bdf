/*
 * differential FILE FIRST LAST: for each seed from FIRST to LAST, runs a random script among
 * several processes on whichever driver is behind /dev/binder, and writes each move and each return
 * to FILE. Two drivers behave alike if their files are the same.
 */
#include "conformance/random/world.h"

#include "conformance/harness/check.h"
#include <errno.h>
#include <inttypes.h>

enum {
    STEPS = 400
};

static World world;
static uint64_t first_seed, last_seed;

static void run_scripts(void **state) {
    for (uint64_t seed = first_seed; seed <= last_seed; seed++) {
        assert_int_equal(test_set_up(state), 0);
        fprintf(world.transcript, "seed %" PRIu64 "\n", seed);
        world_start(&world, seed);
        for (int step = 0; step < STEPS; step++)
            world_step(&world);
        world_wind_down(&world);
        assert_int_equal(test_tear_down(state), 0);
    }
}

int main(int argc, char **argv) {
    if (argc != 4) {
        fprintf(stderr, "usage: differential FILE FIRST LAST\n");
        return 2;
    }
    world.transcript = fopen(argv[1], "we");
    first_seed = strtoull(argv[2], NULL, 10);
    last_seed = strtoull(argv[3], NULL, 10);
    if (!world.transcript) {
        perror(argv[1]);
        return 1;
    }
    for (size_t i = 0; i < N_FILES; i++) {
        int ends[2];
        assert_return_code(pipe(ends), errno);
        world.files[i] = ends[0];
    }

    actors_init();
    const struct CMUnitTest tests[] = {cmocka_unit_test_teardown(run_scripts, test_tear_down)};
    const int failed = cmocka_run_group_tests_name("differential", tests, NULL, NULL);
    return fclose(world.transcript) != 0 || failed;
}
