/* Clients that deal in names and objects. */
#include "cluster/probe.h"

static uint32_t number_of(const char *word) {
    return (uint32_t)strtoul(word, NULL, 0);
}

/* who NAME */
void command_who(char **words) {
    Who who;
    const uint32_t handle = probe_find(words[0]);
    if (!handle) {
        puts("not found");
        return;
    }
    probe_ask(handle, CODE_WHO, NULL, &who, sizeof who);
    printf("tag=%s uid=%u\n", who.tag, who.caller_uid);
}

/* counters NAME */
void command_counters(char **words) {
    Counters now;
    probe_ask(probe_need(words[0]), CODE_COUNTERS, NULL, &now, sizeof now);
    printf("strong=%u weak=%u deaths=%u blocked=%u counted=%u\n", now.strong, now.weak, now.deaths,
           now.blocked, now.counted);
}

static Flat fetch(uint32_t handle, Code code, const RawParcel *parcel) {
    const RawTransaction reply = probe_call(handle, code, parcel);
    return probe_take_object(&reply);
}

static void keep(uint32_t keeper, const Flat *object, uint32_t slot) {
    const RawParcel parcel = parcel_of_object(object, slot);
    probe_ask(keeper, CODE_KEEP, &parcel, NULL, 0);
}

/* hand MAKER KEEPER SLOT: has one service make an object, and gives it to another to keep. */
void command_hand(char **words) {
    const Flat object = fetch(probe_need(words[0]), CODE_MAKE, NULL);
    keep(probe_need(words[1]), &object, number_of(words[2]));
}

/* alias NAME OTHER: registers a service under another name. */
void command_alias(char **words) {
    const Flat object = flat_of_handle(probe_need(words[0]));
    probe_register(words[1], &object);
}

/* ask-kept KEEPER SLOT: has the keeper call what it keeps. */
void command_ask_kept(char **words) {
    const RawParcel parcel = parcel_of_number(number_of(words[1]));
    const RawTransaction reply = probe_call(probe_need(words[0]), CODE_ASK_KEPT, &parcel);
    Who who;
    if (number_at(&reply, 0) == 0) {
        memcpy(&who, raw_data(&reply) + 4, sizeof who);
        printf("tag=%s uid=%u\n", who.tag, who.caller_uid);
    } else {
        puts((int)number_at(&reply, 0) == STATUS_DEAD_OBJECT ? "dead" : "failed");
    }
    probe_free(&reply);
}

/* drop KEEPER SLOT */
void command_drop(char **words) {
    const RawParcel parcel = parcel_of_number(number_of(words[1]));
    probe_ask(probe_need(words[0]), CODE_DROP, &parcel, NULL, 0);
}

/* unblock NAME */
void command_unblock(char **words) {
    probe_ask(probe_need(words[0]), CODE_UNBLOCK, NULL, NULL, 0);
}

/* What comes back when the object is sent there; `seen` is how it arrived, with the word after. */
static Flat send_round(uint32_t handle, const Flat *object, uint32_t *word, Flat *seen,
                       uint32_t *seen_word) {
    const RawParcel parcel = parcel_of_object(object, *word);
    const RawTransaction reply = probe_call(handle, CODE_RETURN, &parcel);
    const Flat returned = object_at(&reply, 0);
    *word = number_at(&reply, sizeof(Flat));
    memcpy(seen, raw_data(&reply) + parcel.size, sizeof *seen);
    *seen_word = number_at(&reply, parcel.size + sizeof(Flat));
    probe_free(&reply);
    return returned;
}

static Flat seen_by(uint32_t handle, const Flat *object) {
    Flat seen;
    uint32_t word = 0;
    uint32_t seen_word;
    const Flat returned = send_round(handle, object, &word, &seen, &seen_word);
    CHECK(returned.hdr.type == object->hdr.type && returned.binder == object->binder);
    return seen;
}

/* identity ONE OTHER */
void command_identity(char **words) {
    const uint32_t one = probe_need(words[0]);
    const uint32_t other = probe_need(words[1]);
    const Flat own = probe_make_object();
    CHECK(probe_need(words[0]) == one);
    CHECK(seen_by(one, &own).hdr.type == BINDER_TYPE_HANDLE);

    const Flat made = fetch(one, CODE_MAKE, NULL);
    const Flat at_home = seen_by(one, &made);
    CHECK(at_home.hdr.type == BINDER_TYPE_BINDER && at_home.binder > MAIN_OBJECT);

    keep(other, &made, 0);
    const RawParcel slot = parcel_of_number(0);
    CHECK(fetch(other, CODE_FETCH, &slot).handle == made.handle);
    const uint32_t handle_there = seen_by(other, &made).handle;
    CHECK(seen_by(other, &made).handle == handle_there);
    probe_ask(other, CODE_DROP, &slot, NULL, 0);

    /* The manager would take calls from the bridge for the bridge's own. */
    const Flat manager = flat_of_handle(0);
    probe_count_reference(&manager, true);
    keep(one, &manager, 0);
    int32_t result;
    probe_ask(one, CODE_ASK_KEPT, &slot, &result, sizeof result);
    CHECK(result == STATUS_DEAD_OBJECT);
    probe_ask(one, CODE_DROP, &slot, NULL, 0);
}

static void await_holds(uint32_t strong, uint32_t weak) {
    while (probe_counters().strong != strong || probe_counters().weak != weak)
        usleep(1000);
}

/* weak KEEPER */
void command_weak(char **words) {
    const uint32_t keeper = probe_need(words[0]);
    const RawParcel slots[] = {parcel_of_number(0), parcel_of_number(1)};
    const Flat strong = probe_make_object();
    Flat weak = strong;
    weak.hdr.type = BINDER_TYPE_WEAK_BINDER;
    probe_start_pool();
    await_holds(0, 0);

    keep(keeper, &weak, 0);
    await_holds(0, 1);
    keep(keeper, &strong, 1);
    await_holds(1, 1);
    CHECK(seen_by(keeper, &weak).hdr.type == BINDER_TYPE_WEAK_HANDLE);
    probe_ask(keeper, CODE_DROP, &slots[1], NULL, 0);
    await_holds(0, 1);
    probe_ask(keeper, CODE_DROP, &slots[0], NULL, 0);
    await_holds(0, 0);
}

/* mourn NAME: waits for its death, of which there must be one notice. */
void command_mourn(char **words) {
    const uint32_t handle = probe_need(words[0]);
    const struct binder_handle_cookie watch = {handle, handle};
    raw_put(probe_thread(), BC_ENTER_LOOPER, NULL);
    raw_put(probe_thread(), BC_REQUEST_DEATH_NOTIFICATION, &watch);
    CHECK(raw_flush(probe_thread()) == 0);
    puts("watching");
    while (probe_counters().deaths == 0)
        CHECK(raw_serve(probe_thread()) == 0);
    const RawTransaction call = raw_transaction(handle, CODE_WHO, 0, NULL);
    RawTransaction reply;
    CHECK(raw_call(probe_thread(), &call, &reply) == -EPIPE);
    CHECK(probe_counters().deaths == 1);
}

/* stability NAME WORD THEIRS: the word after a binder arrives as THEIRS, and returns as it was. */
void command_stability(char **words) {
    const Flat own = probe_make_object();
    uint32_t word = number_of(words[1]);
    Flat seen;
    uint32_t seen_word;
    send_round(probe_need(words[0]), &own, &word, &seen, &seen_word);
    CHECK(seen_word == number_of(words[2]) && word == number_of(words[1]));
}

/* send-many NAME COUNT: a call with so many new objects, and a oneway call with a fifth as many. */
void command_send_many(char **words) {
    const uint32_t service = probe_need(words[0]), count = number_of(words[1]);
    probe_start_pool();
    RawTransaction call = probe_make_many(count), reply;
    call.target.handle = service;
    call.code = CODE_ECHO;
    CHECK(probe_try(&call, &reply) == 0 && reply.data_size == call.data_size);
    /* The service answers with the bytes that it got. */
    const Flat *seen = (const Flat *)raw_data(&reply);
    for (size_t i = 0; i < count; i++) {
        CHECK(seen[i].hdr.type == BINDER_TYPE_HANDLE);
        for (size_t j = 0; j < i; j++)
            CHECK(seen[i].handle != seen[j].handle);
    }
    probe_free(&reply);

    call = probe_make_many(count / 5);
    call.target.handle = service;
    call.code = CODE_UNBLOCK;
    call.flags = TF_ONE_WAY;
    /* The acknowledgements of the driver's notices may still be queued. */
    CHECK(probe_try(&call, NULL) == 0 && raw_flush(probe_thread()) == 0);
    await_holds(0, 0);
}

/* fetch-many NAME COUNT: a reply with so many new objects, each of which must be itself. */
void command_fetch_many(char **words) {
    const uint32_t count = number_of(words[1]);
    const RawParcel parcel = parcel_of_number(count);
    const RawTransaction reply = probe_call(probe_need(words[0]), CODE_MAKE_MANY, &parcel);
    Who first, who;
    probe_ask(object_at(&reply, 0).handle, CODE_WHO, NULL, &first, sizeof first);
    for (uint32_t i = count - 1; i > 0; i /= 2) {
        probe_ask(object_at(&reply, i).handle, CODE_WHO, NULL, &who, sizeof who);
        CHECK(who.object == first.object + i);
    }
    probe_free(&reply);
}
