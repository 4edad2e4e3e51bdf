#include "driver/endpoint/objects/object-delivery.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"

/* A sender that translates and never sends can keep only so much waiting. */
enum {
    DELIVERY_WEIGHT = 32,
    MAX_WEIGHT = 2 * MAX_OBJECTS,
};

static bool is_home(const ObjectTables *tables, const Object *object) {
    return object->node.proc == tables->broker->id && !(object->flags & OBJECT_DEAD);
}

static Hold hold_object(ObjectTables *tables, const Object *object) {
    Hold hold = {.strong = object->flags & OBJECT_STRONG};
    if (is_home(tables, object)) {
        hold.node = node_by_serial_find(tables->nodes_by_serial, object->node.serial);
        if (hold.node) {
            hold.kind = HOLD_NODE;
            node_hold(hold.node, hold.strong);
        }
        return hold;
    }
    const BinderRef *ref = ref_accept(tables, object);
    if (ref) {
        hold.kind = HOLD_HANDLE;
        hold.handle = ref->handle;
    }
    return hold;
}

static Delivery *delivery_new(ObjectTables *tables, uint64_t ticket, const Object *objects,
                              size_t count) {
    Delivery *delivery =
        counted_new(tables->counts, KIND_DELIVERY, sizeof *delivery + count * sizeof(Hold));
    for (size_t i = 0; i < count; i++) {
        if (delivery)
            delivery->holds[i] = hold_object(tables, &objects[i]);
        else if (!is_home(tables, &objects[i]))
            ref_decline(tables, &objects[i]);
    }
    if (delivery) {
        delivery->ticket = ticket;
        delivery->count = count;
    }
    return delivery;
}

void delivery_free(ObjectTables *tables, Delivery *delivery) {
    for (size_t i = 0; delivery && i < delivery->count; i++) {
        const Hold *hold = &delivery->holds[i];
        if (hold->kind == HOLD_NODE)
            node_release(hold->node, hold->strong);
        else if (hold->kind == HOLD_HANDLE)
            ref_decrement(tables, hold->handle, hold->strong);
    }
    counted_free(tables->counts, KIND_DELIVERY, delivery);
}

static Delivery *take(List *list, uint64_t ticket) {
    LIST_FOR_EACH (delivery, list, Delivery, entry) {
        if (delivery->ticket == ticket) {
            list_unlink(&delivery->entry);
            return delivery;
        }
    }
    return NULL;
}

Delivery *delivery_claim(PeerProcess *sender, uint64_t ticket) {
    Delivery *delivery = take(&sender->deliveries, ticket);
    if (delivery)
        sender->delivery_weight -= DELIVERY_WEIGHT + delivery->count;
    return delivery;
}

static void drop_down_to(ObjectTables *tables, PeerProcess *sender, size_t weight) {
    while (sender->delivery_weight > weight) {
        const Delivery *oldest = CONTAINER_OF(sender->deliveries.next, Delivery, entry);
        delivery_free(tables, delivery_claim(sender, oldest->ticket));
    }
}

void delivery_drop_all(ObjectTables *tables, PeerProcess *sender) {
    drop_down_to(tables, sender, 0);
}

void delivery_accept(ObjectTables *tables, const Ticket *ticket, const Object *objects,
                     size_t count) {
    Delivery *delivery = delivery_new(tables, ticket->number, objects, count);
    if (!delivery)
        return;
    if (ticket->sender == 0) {
        list_append(&tables->acquired, &delivery->entry);
        return;
    }
    /* The open link pins the sender for as long as deliveries wait. */
    PeerProcess *sender = peer_table_find(tables->peers->table, ticket->sender);
    if (!sender || !link_is_open(&sender->link)) {
        delivery_free(tables, delivery);
        return;
    }
    list_append(&sender->deliveries, &delivery->entry);
    sender->delivery_weight += DELIVERY_WEIGHT + count;
    drop_down_to(tables, sender, MAX_WEIGHT);
}

uint32_t delivery_keep_counts(ObjectTables *tables, uint64_t ticket) {
    Delivery *delivery = take(&tables->acquired, ticket);
    const uint32_t handle = delivery && delivery->count > 0 ? delivery->holds[0].handle : 0;
    counted_free(tables->counts, KIND_DELIVERY, delivery);
    return handle;
}
