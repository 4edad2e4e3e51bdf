#include "bridge/util/index.h"
#include "lib/testing.h"

enum {
    N_ITEMS = 4
};

typedef struct Item {
    IndexEntry entry;
    bool is_added;
} Item;

static void expect_exactly_the_added(const Index *index, const Item *items) {
    size_t count = 0;
    for (size_t i = 0; i < N_ITEMS; i++) {
        assert_ptr_equal(INDEX_FIND(index, i, Item, entry), items[i].is_added ? &items[i] : NULL);
        count += items[i].is_added;
    }
    assert_int_equal(index_count(index), count);
    INDEX_FOR_EACH (item, index, Item, entry) {
        assert_true(item->is_added);
        count--;
    }
    assert_int_equal(count, 0);
}

/* An index with one entry has no table, so each way into and out of that state matters. */
static void test_every_short_series_of_changes(UNUSED void **state) {
    for (unsigned series = 0; series < 1U << 12; series++) {
        Index index = {0};
        Item items[N_ITEMS] = {0};
        for (unsigned step = 0, rest = series; step < 6; step++, rest /= N_ITEMS) {
            Item *item = &items[rest % N_ITEMS];
            item->is_added = !item->is_added;
            if (item->is_added)
                index_add(&index, &item->entry, rest % N_ITEMS);
            else
                index_remove(&index, &item->entry);
            expect_exactly_the_added(&index, items);
        }
        INDEX_FOR_EACH (item, &index, Item, entry)
            index_remove(&index, &item->entry);
        assert_int_equal(index_count(&index), 0);
    }
}

static void test_a_key_is_not_found_by_its_start(UNUSED void **state) {
    Index index = {0};
    IndexEntry entry;
    index_add_bytes(&index, &entry, "name", 4);
    assert_ptr_equal(index_find_bytes(&index, "name", 4), &entry);
    assert_null(index_find_bytes(&index, "nam", 3));
    assert_null(index_find_bytes(&index, "names", 5));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_short_series_of_changes),
        cmocka_unit_test(test_a_key_is_not_found_by_its_start),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
