#include "sm/names/declaration.h"
#include "sm/names/feed.h"
#include <assert.h>
#include <strings.h>

enum {
    MAX_DECLARATIONS = 1 << 21
};

typedef struct Declarer {
    List link;
    JournalSlot slot;
    char node[];
} Declarer;

struct Declaration {
    List declarers;
    UT_hash_handle hh;
    char name[];
};

static Declaration *declaration_find(const Manager *manager, const char *name) {
    Declaration *declaration;
    HASH_FIND_STR(manager->declarations, name, declaration);
    return declaration;
}

static Declaration *declaration_new(Manager *manager, const char *name) {
    const size_t length = strlen(name);
    Declaration *declaration = calloc(1, sizeof *declaration + length + 1);
    if (!declaration)
        return NULL;
    memcpy(declaration->name, name, length + 1);
    list_init(&declaration->declarers);
    HASH_ADD_KEYPTR(hh, manager->declarations, declaration->name, length, declaration);
    if (declaration->hh.tbl)
        return declaration;
    free(declaration);
    return NULL;
}

static void declarer_free(Manager *manager, Declarer *declarer) {
    registration_erase(&manager->registrations, &declarer->slot);
    list_unlink(&declarer->link);
    free(declarer);
}

static void declaration_free(Manager *manager, Declaration *declaration) {
    LIST_FOR_EACH (declarer, &declaration->declarers, Declarer, link)
        declarer_free(manager, declarer);
    assert((declaration == manager->declarations) == !declaration->hh.prev);
    HASH_DEL(manager->declarations, declaration);
    free(declaration);
}

/* An empty `node` means the one that ranks first. */
static Declarer *find_declarer(const Manager *manager, const char *name, const char *node) {
    const Declaration *declaration = declaration_find(manager, name);
    Declarer *found = NULL;
    if (!declaration)
        return NULL;
    LIST_FOR_EACH (declarer, &declaration->declarers, Declarer, link) {
        if (*node ? strcasecmp(declarer->node, node) == 0
                  : !found || rank_of_peer(manager->config, declarer->node) <
                                  rank_of_peer(manager->config, found->node))
            found = declarer;
    }
    return found;
}

static int add_declarer(Manager *manager, Declaration *declaration, const char *node) {
    const size_t size = strlen(node) + 1;
    Declarer *declarer = calloc(1, sizeof *declarer + size);
    if (!declarer)
        return -ENOMEM;
    memcpy(declarer->node, node, size);
    list_append(&declaration->declarers, &declarer->link);
    const Caller bridge = feeds_bridge(manager);
    registration_save(
        &manager->registrations, &declarer->slot, &(Hold){0},
        (Registration){
            .fields = {.kind = REGISTRATION_DECLARATION, .pid = bridge.pid, .uid = bridge.uid},
            .name = declaration->name,
            .node = node});
    return 0;
}

int declaration_import(Manager *manager, const NameRecord *record) {
    Declarer *old = find_declarer(manager, record->name, record->node);
    const bool declares = !(record->flags & RECORD_GONE);
    if (declares == (old != NULL))
        return 0;
    Declaration *declaration = declaration_find(manager, record->name);
    if (!declaration && HASH_COUNT(manager->declarations) >= MAX_DECLARATIONS)
        return -EDQUOT;
    if (!declaration && !(declaration = declaration_new(manager, record->name)))
        return -ENOMEM;
    const int error = old ? 0 : add_declarer(manager, declaration, record->node);
    if (old)
        declarer_free(manager, old);
    if (list_is_empty(&declaration->declarers))
        declaration_free(manager, declaration);
    return error;
}

void declarations_clear(Manager *manager) {
    while (manager->declarations)
        declaration_free(manager, manager->declarations);
}

static bool is_provided(const Manager *manager, const char *name) {
    return config_find_provider(manager->config, manager->facts.domain, name);
}

static bool is_declared_here(const Manager *manager, const Target *target) {
    const Registry *registry = &manager->registry;
    return (!*target->node || registry_find_node(registry, target->node) == &registry->self) &&
           is_provided(manager, target->name);
}

bool declaration_exists(const Manager *manager, const Target *target) {
    return is_declared_here(manager, target) || find_declarer(manager, target->name, target->node);
}

void declaration_start(Manager *manager, const Target *target) {
    const Declarer *declarer = find_declarer(manager, target->name, target->node);
    if (is_declared_here(manager, target))
        platform_start_service(manager->platform, target->name);
    else if (declarer)
        feeds_demand(manager, target->name, declarer->node, RECORD_DECLARATION);
}

static bool is_instance_of(const char *name, const char *interface) {
    const size_t length = strlen(interface);
    return name && strncmp(name, interface, length) == 0 && name[length] == '/';
}

int declarations_list(const Manager *manager, const char *interface, Buffer *names) {
    const Config *config = manager->config;
    int error = 0;
    for (size_t i = 0; i < config->n_services; i++) {
        const Strings *provides = &config->services[i].provides;
        for (size_t j = 0; j < provides->count; j++) {
            const char *name = config_declared_name(provides->items[j], manager->facts.domain);
            if (is_instance_of(name, interface))
                error = error ?: buffer_append(names, &name, sizeof name);
        }
    }
    TABLE_FOR_EACH (declaration, manager->declarations, Declaration, hh) {
        const char *name = declaration->name;
        if (is_instance_of(name, interface) && !is_provided(manager, name))
            error = error ?: buffer_append(names, &name, sizeof name);
    }
    return error;
}
