#include "sm/names/registry.h"
#include "client/format/hidl.h"
#include <assert.h>
#include <ctype.h>
#include <stdio.h>

TABLE_DEFINE(offer_table, Offer, key, hh)

bool target_parse(Target *target, const char *text) {
    const size_t length = name_length_before_node(text);
    const char *node = text[length] ? text + length + 1 : "";
    const size_t node_length = strlen(node);
    if (length == 0 || length >= sizeof target->name)
        return false;
    if (text[length] && !config_is_node_name(node))
        return false;
    memcpy(target->name, text, length);
    target->name[length] = '\0';
    memcpy(target->node, node, node_length + 1);
    return true;
}

static void make_node_key(char key[NODE_NAME_SIZE], const char *name) {
    size_t i = 0;
    for (; i < NODE_NAME_SIZE - 1 && name[i]; i++)
        key[i] = (char)tolower((unsigned char)name[i]);
    key[i] = '\0';
}

static void node_set_name(Node *node, const char *name) {
    snprintf(node->name, sizeof node->name, "%s", name);
    make_node_key(node->key, name);
}

/* The bridge learns of a new peer a moment before the manager does; until then it ranks last. */
size_t rank_of_peer(const Config *config, const char *name) {
    const PeerConfig *peer = config_find_peer(config, name);
    return peer ? (size_t)(peer - config->peers) + 1 : SIZE_MAX;
}

void registry_init(Registry *registry, const char *node_name) {
    *registry = (Registry){.generation = 1};
    node_set_name(&registry->self, node_name);
    list_init(&registry->newest_first);
}

void registry_deinit(Registry *registry) {
    assert(!registry->entries && !registry->offers && !registry->peers);
    buffer_deinit(&registry->sorted);
}

Entry *registry_find(const Registry *registry, const char *name) {
    Entry *entry;
    HASH_FIND_STR(registry->entries, name, entry);
    return entry;
}

Entry *registry_ensure(Registry *registry, const char *name) {
    Entry *entry = registry_find(registry, name);
    if (entry)
        return entry;
    const size_t length = strlen(name);
    entry = calloc(1, sizeof *entry + length + 1);
    if (!entry)
        return NULL;
    memcpy(entry->name, name, length + 1);
    list_init(&entry->offers);
    list_init(&entry->notifications);
    list_init(&entry->client_callbacks);
    list_init(&entry->age_link);
    HASH_ADD_KEYPTR(hh, registry->entries, entry->name, length, entry);
    if (entry->hh.tbl)
        return entry;
    free(entry);
    return NULL;
}

void registry_collect(Registry *registry, Entry *entry) {
    if (list_is_empty(&entry->offers) && list_is_empty(&entry->notifications) &&
        list_is_empty(&entry->client_callbacks)) {
        HASH_DEL(registry->entries, entry);
        free(entry);
    }
}

const Node *registry_find_node(const Registry *registry, const char *name) {
    char key[NODE_NAME_SIZE];
    make_node_key(key, name);
    if (strcmp(key, registry->self.key) == 0)
        return &registry->self;
    Node *node;
    HASH_FIND_STR(registry->peers, key, node);
    return node;
}

static Node *ensure_node(Registry *registry, const Config *config, const char *name) {
    Node *node = (Node *)registry_find_node(registry, name);
    if (node)
        return node;
    node = calloc(1, sizeof *node);
    if (!node)
        return NULL;
    node_set_name(node, name);
    node->rank = rank_of_peer(config, name);
    HASH_ADD_STR(registry->peers, key, node);
    if (node->hh.tbl)
        return node;
    free(node);
    return NULL;
}

static void collect_node(Registry *registry, Node *node) {
    if (node->n_offers == 0 && node != &registry->self) {
        HASH_DEL(registry->peers, node);
        free(node);
    }
}

Offer *registry_find_offer(const Registry *registry, const char *name, const char *node) {
    Entry *entry = registry_find(registry, name);
    if (!entry)
        return NULL;
    if (!*node)
        return entry_chosen(entry);
    const OfferKey key = {entry, (Node *)registry_find_node(registry, node)};
    return offer_table_find(registry->offers, key);
}

/* Searches from the back, where offers that come in order of rank belong. */
static void link_by_rank(List *offers, Offer *offer) {
    List *before = offers->previous;
    while (before != offers &&
           CONTAINER_OF(before, Offer, link)->key.node->rank > offer->key.node->rank)
        before = before->previous;
    list_prepend(before, &offer->link);
}

Offer *registry_insert(Registry *registry, const Config *config, const char *name,
                       const char *node_name) {
    Entry *entry = registry_ensure(registry, name);
    if (!entry)
        return NULL;
    Offer *offer = calloc(1, sizeof *offer);
    Node *node = offer ? ensure_node(registry, config, node_name) : NULL;
    if (node)
        offer->key = (OfferKey){entry, node};
    if (!node || !offer_table_add(&registry->offers, offer)) {
        free(offer);
        if (node)
            collect_node(registry, node);
        registry_collect(registry, entry);
        return NULL;
    }

    node->n_offers++;
    if (list_is_empty(&entry->offers)) {
        list_prepend(&registry->newest_first, &entry->age_link);
        registry->generation++;
    }
    link_by_rank(&entry->offers, offer);
    return offer;
}

void registry_remove(Registry *registry, Offer *offer) {
    Entry *entry = offer->key.entry;
    Node *node = offer->key.node;
    offer_table_remove(&registry->offers, offer);
    list_unlink(&offer->link);
    free(offer);
    if (list_is_empty(&entry->offers)) {
        list_unlink(&entry->age_link);
        registry->generation++;
    }
    node->n_offers--;
    collect_node(registry, node);
}

void registry_rank(Registry *registry, const Config *config) {
    TABLE_FOR_EACH (node, registry->peers, Node, hh)
        node->rank = rank_of_peer(config, node->name);
}

void entry_sort(Entry *entry) {
    List unsorted;
    list_init(&unsorted);
    for (List *link; (link = list_pop(&entry->offers));)
        list_append(&unsorted, link);
    for (Offer *offer; (offer = LIST_POP(&unsorted, Offer, link));)
        link_by_rank(&entry->offers, offer);
}

static int compare_names(const void *a, const void *b) {
    return strcmp((*(Entry *const *)a)->name, (*(Entry *const *)b)->name);
}

int registry_sort(Registry *registry, Entry *const **entries, size_t *count) {
    Buffer *sorted = &registry->sorted;
    if (registry->sorted_generation != registry->generation) {
        sorted->size = 0;
        LIST_FOR_EACH (entry, &registry->newest_first, Entry, age_link)
            if (buffer_append(sorted, &entry, sizeof entry) < 0)
                return -ENOMEM;
        if (sorted->size > 0)
            qsort(sorted->data, sorted->size / sizeof(Entry *), sizeof(Entry *), compare_names);
        registry->sorted_generation = registry->generation;
    }
    *entries = (Entry *const *)sorted->data;
    *count = sorted->size / sizeof(Entry *);
    return 0;
}
