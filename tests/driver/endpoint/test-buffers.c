/* The receive map's allocator, and the check of the objects in a transaction's bytes. */
#include "driver/endpoint/memory/object-layout.h"
#include "driver/endpoint/memory/receive-map.h"
#include "lib/testing.h"
#include <errno.h>
#include <sys/mman.h>

enum {
    MAP_SIZE = 65536,
    NO_PARENT = -1,
};

static Map map;
static Transaction *const owner = (Transaction *)&map; /* never followed */

static int make_map(UNUSED void **state) {
    return map_init(&map, MAP_SIZE, NULL, 0);
}

static int free_map(UNUSED void **state) {
    map_deinit(&map);
    return 0;
}

static void the_program_can_read_the_map_but_not_write_it(UNUSED void **state) {
    map.writable[100] = 42;
    assert_int_equal(map.readable[100], 42);
    assert_int_equal(mprotect((void *)map.readable, MAP_SIZE, PROT_READ | PROT_WRITE), -1);
}

static void a_map_is_whole_pages_up_to_the_limit(UNUSED void **state) {
    Map other;
    assert_int_equal(map_init(&other, 0, NULL, 0), -EINVAL);
    assert_int_equal(map_init(&other, 1, NULL, 0), 0);
    assert_int_equal(other.size, getpagesize());
    map_deinit(&other);
    assert_int_equal(map_init(&other, 2 * MAP_SIZE_LIMIT, NULL, 0), 0);
    assert_null(map_allocate(&other, MAP_SIZE_LIMIT + 8, owner));
    assert_non_null(map_allocate(&other, MAP_SIZE_LIMIT, owner));
    map_deinit(&other);
}

static void the_smallest_gap_that_fits_is_taken(UNUSED void **state) {
    static const uint32_t sizes[] = {504, 8, 272, 8, 320, 8, 296, 8};
    Block *blocks[ARRAY_SIZE(sizes)];
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++)
        blocks[i] = map_allocate(&map, sizes[i], owner);
    const uint32_t best = blocks[6]->offset;
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i += 2)
        map_release(&map, blocks[i]);
    assert_int_equal(map_allocate(&map, 280, owner)->offset, best);
}

static void only_the_start_of_a_block_in_use_is_found(UNUSED void **state) {
    Block *block = map_allocate(&map, 64, owner);
    const uintptr_t address = (uintptr_t)map.readable + block->offset;
    assert_null(map_find(&map, address));
    map_index(&map, block);
    assert_ptr_equal(map_find(&map, address), owner);
    assert_null(map_find(&map, address + 1));
    assert_null(map_find(&map, address + 8));
    assert_null(map_find(&map, address - 8));
    assert_null(map_find(&map, address + MAP_SIZE));
    assert_null(map_find(&map, 0));
    map_release(&map, block);
    assert_null(map_find(&map, address));
}

static void a_map_full_of_small_blocks_finds_each(UNUSED void **state) {
    Map large;
    assert_int_equal(map_init(&large, 1 << 20, NULL, 0), 0);
    for (uint32_t offset = 0; offset < large.size; offset += 8) {
        Block *block = map_allocate(&large, 8, owner);
        assert_non_null(block);
        map_index(&large, block);
        if (offset % 1000 == 0)
            map_release(&large, map_allocate(&large, 8, owner));
    }
    for (uint32_t offset = 0; offset < large.size; offset += 8)
        assert_ptr_equal(map_find(&large, (uintptr_t)large.readable + offset), owner);
    assert_true(large.index_step > 0);
    map_deinit(&large);
}

static void blocks_never_overlap_and_merge_again(UNUSED void **state) {
    Block *blocks[101] = {0};
    for (uint32_t i = 0; i < 5000; i++) {
        Block **slot = &blocks[i * i % 1009 % ARRAY_SIZE(blocks)];
        if (*slot) {
            memset(map.writable + (*slot)->offset, 0, (*slot)->size);
            map_release(&map, *slot);
            *slot = NULL;
            continue;
        }
        const uint32_t size = 8 + i * 7919 % 400 * 8;
        const bool has_gap = memmem(map.writable, MAP_SIZE, (uint8_t[3200]){0}, size);
        *slot = map_allocate(&map, size, owner);
        assert_int_equal(*slot != NULL, has_gap);
        if (!*slot)
            continue;
        assert_null(memchr(map.writable + (*slot)->offset, 1, size));
        memset(map.writable + (*slot)->offset, 1, size);
    }
    for (size_t i = 0; i < ARRAY_SIZE(blocks); i++)
        if (blocks[i])
            map_release(&map, blocks[i]);
    assert_non_null(map_allocate(&map, MAP_SIZE, owner));
}

typedef struct Draft {
    uint8_t data[512];
    size_t size;
    binder_size_t offsets[8];
    Layout layout;
} Draft;

/* It starts with plain data, since a buffer at offset 0 cannot be a parent. */
static Draft draft_new(size_t buffers_size) {
    return (Draft){.size = 8, .layout.buffers_size = buffers_size};
}

static void add(Draft *draft, const void *object, size_t size) {
    draft->offsets[draft->layout.count++] = draft->size;
    memcpy(draft->data + draft->size, object, size);
    draft->size += size;
}

static void add_flat(Draft *draft, uint32_t type) {
    const struct flat_binder_object object = {.hdr.type = type};
    add(draft, &object, sizeof object);
}

static void add_buffer(Draft *draft, uint64_t length, int parent, uint64_t offset) {
    const struct binder_buffer_object object = {
        .hdr.type = BINDER_TYPE_PTR,
        .flags = parent == NO_PARENT ? 0 : BINDER_BUFFER_FLAG_HAS_PARENT,
        .length = length,
        .parent = (uint64_t)parent,
        .parent_offset = offset,
    };
    add(draft, &object, sizeof object);
}

static void add_array(Draft *draft, uint64_t count, uint64_t parent, uint64_t offset) {
    const struct binder_fd_array_object object = {
        .hdr.type = BINDER_TYPE_FDA, .num_fds = count, .parent = parent, .parent_offset = offset};
    add(draft, &object, sizeof object);
}

static int check(Draft *draft) {
    Layout *layout = &draft->layout;
    layout->data = draft->data;
    layout->data_size = draft->size;
    layout->offsets = (const uint8_t *)draft->offsets;
    return layout_check(layout);
}

static void objects_are_counted_by_sort(UNUSED void **state) {
    Draft draft = draft_new(64);
    add_flat(&draft, BINDER_TYPE_BINDER);
    add_flat(&draft, BINDER_TYPE_FD);
    add_flat(&draft, BINDER_TYPE_WEAK_HANDLE);
    add_buffer(&draft, 30, NO_PARENT, 0);
    add_buffer(&draft, 32, 3, 0);
    add_array(&draft, 5, 3, 8);
    assert_int_equal(check(&draft), 0);
    assert_int_equal(draft.layout.binder_count, 2);
    assert_int_equal(draft.layout.fd_count, 6);
}

static void an_object_must_lie_inside_the_data_after_the_one_before(UNUSED void **state) {
    static const struct {
        binder_size_t second;
        int result;
    } cases[] = {{32, 0},       {8, -EFAULT},  {28, -EFAULT}, {33, -EINVAL},
                 {36, -EINVAL}, {56, -EINVAL}, {60, -EINVAL}, {UINT64_MAX - 3, -EFAULT}};
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        Draft draft = draft_new(0);
        add_flat(&draft, BINDER_TYPE_HANDLE);
        add_flat(&draft, BINDER_TYPE_HANDLE);
        draft.offsets[1] = cases[i].second;
        assert_int_equal(check(&draft), cases[i].result);
    }
    Draft cut = draft_new(0);
    add_flat(&cut, BINDER_TYPE_HANDLE);
    cut.size--;
    assert_int_equal(check(&cut), -EINVAL);
}

static void a_pointer_must_be_patched_inside_its_parent(UNUSED void **state) {
    static const struct {
        uint64_t length;
        int parent;
        uint64_t offset;
        int result;
    } cases[] = {
        {32, 1, 24, 0},
        {33, 1, 24, -EINVAL},
        {UINT64_MAX, 1, 0, -EINVAL},
        {8, 1, 25, -EINVAL},
        {8, 1, UINT64_MAX - 3, -EINVAL},
        {8, 0, 0, -EINVAL},
        {8, 2, 0, -EINVAL},
        {8, 9, 0, -EINVAL},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        Draft draft = draft_new(64);
        add_flat(&draft, BINDER_TYPE_HANDLE);
        add_buffer(&draft, 32, NO_PARENT, 0);
        add_buffer(&draft, cases[i].length, cases[i].parent, cases[i].offset);
        assert_int_equal(check(&draft), cases[i].result);
    }
}

static void descriptors_must_be_patched_inside_their_parent(UNUSED void **state) {
    static const struct {
        uint64_t count;
        uint64_t offset;
        int result;
    } cases[] = {{8, 0, 0},
                 {9, 0, -EINVAL},
                 {1, 2, -EINVAL},
                 {1, 32, -EINVAL},
                 {1, UINT64_MAX - 3, -EINVAL},
                 {UINT64_C(1) << 62, 0, -EINVAL}};
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        Draft draft = draft_new(64);
        add_buffer(&draft, 32, NO_PARENT, 0);
        add_array(&draft, cases[i].count, 0, cases[i].offset);
        assert_int_equal(check(&draft), cases[i].result);
    }
}

/* Otherwise a descriptor could be written over a pointer that the program trusts. */
static void no_place_is_patched_twice(UNUSED void **state) {
    for (uint64_t offset = 0; offset <= 20; offset += 4) {
        Draft draft = draft_new(64);
        add_buffer(&draft, 32, NO_PARENT, 0);
        add_buffer(&draft, 8, 0, 8);
        add_array(&draft, 1, 0, offset);
        assert_int_equal(check(&draft), offset < 16 ? -EINVAL : 0);
    }
}

int main(void) {
#define MAP_TEST(name) cmocka_unit_test_setup_teardown(name, make_map, free_map)
    const struct CMUnitTest tests[] = {
        MAP_TEST(the_program_can_read_the_map_but_not_write_it),
        MAP_TEST(a_map_is_whole_pages_up_to_the_limit),
        MAP_TEST(the_smallest_gap_that_fits_is_taken),
        MAP_TEST(only_the_start_of_a_block_in_use_is_found),
        MAP_TEST(a_map_full_of_small_blocks_finds_each),
        MAP_TEST(blocks_never_overlap_and_merge_again),
        cmocka_unit_test(objects_are_counted_by_sort),
        cmocka_unit_test(an_object_must_lie_inside_the_data_after_the_one_before),
        cmocka_unit_test(a_pointer_must_be_patched_inside_its_parent),
        cmocka_unit_test(descriptors_must_be_patched_inside_their_parent),
        cmocka_unit_test(no_place_is_patched_twice),
    };
    alarm(120);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
