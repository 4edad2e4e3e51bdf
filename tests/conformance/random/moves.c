/*
 * Chooses and makes random moves. No move waits: every open is non-blocking. Some moves are wrong
 * on purpose, but none takes away a count that one of the process's buffers holds.
 */
#include "conformance/random/world.h"

#include "conformance/harness/check.h"
#include <string.h>

enum {
    N_POINTERS = 3,
    FULL_READ = 512,
    UNKNOWN_HANDLE = 999,
};

/* A linear congruential generator (Knuth's constants), of which the high bits are good. */
uint32_t pick(const Turn *turn, size_t choices) {
    World *world = turn->world;
    world->random = world->random * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (uint32_t)((world->random >> 33) % choices);
}

bool one_in(const Turn *turn, size_t count) {
    return pick(turn, count) == 0;
}

static void add_command(Turn *turn, uint32_t command, const void *argument) {
    say(turn, " %s", command_name(command));
    commands_add(&turn->commands, command, argument);
}

static bool is_strong(const Handle *handle) {
    return handle->strong || handle->strong_in_buffers;
}

static bool is_held(const Handle *handle) {
    return is_strong(handle) || handle->weak || handle->weak_in_buffers;
}

/* Mostly one that the process holds; now and then 0, or one that it does not. */
static uint32_t pick_handle(const Turn *turn) {
    uint32_t held[MAX_HANDLES], count = 0;
    const bool weak_too = one_in(turn, 6);
    for (uint32_t i = 1; i < MAX_HANDLES; i++)
        if ((weak_too ? is_held : is_strong)(&turn->process->handles[i]))
            held[count++] = i;
    if (one_in(turn, 60))
        return UNKNOWN_HANDLE;
    return count == 0 || one_in(turn, 12) ? 0 : held[pick(turn, count)];
}

static void add_own_object(Turn *turn, RawParcel *parcel) {
    const binder_uintptr_t pointer = NODE + pick(turn, N_POINTERS);
    const bool weak = one_in(turn, 4);
    say(turn, " %cb(%#llx)", weak ? 'w' : 's', pointer);
    add_object(parcel, weak ? BINDER_TYPE_WEAK_BINDER : BINDER_TYPE_BINDER, pointer);
    turn->thread->unheard = true;
}

static void add_other_object(Turn *turn, RawParcel *parcel, binder_size_t *room, bool no_files) {
    const uint32_t kind = pick(turn, 7), handle = pick_handle(turn);
    if (kind == 0 && !no_files) {
        const uint32_t file = pick(turn, N_FILES);
        say(turn, " file(%u)", file);
        raw_add_fd(parcel, turn->world->files[file]);
    } else if (kind == 1) {
        static const char text[] = "scattered";
        const struct binder_buffer_object buffer = {
            .hdr.type = BINDER_TYPE_PTR, .buffer = (uintptr_t)text, .length = sizeof(text)};
        say(turn, " buffer");
        raw_add_object(parcel, &buffer, sizeof(buffer));
        *room += ALIGN_UP(sizeof(text), 8);
    } else if (handle != 0 || one_in(turn, 4)) {
        const bool weak = one_in(turn, 4);
        say(turn, " %ch(%u)", weak ? 'w' : 's', handle);
        add_object(parcel, weak ? BINDER_TYPE_WEAK_HANDLE : BINDER_TYPE_HANDLE, handle);
    }
}

static void spoil(Turn *turn, RawParcel *parcel) {
    const uint32_t fault = pick(turn, 5);
    say(turn, " fault(%u)", fault);
    if (fault == 0) {
        add_object(parcel, 0x12345678, 0);
    } else if (fault == 1) {
        raw_add_fd(parcel, -1);
    } else {
        add_object(parcel, BINDER_TYPE_BINDER, OTHER_NODE);
        if (fault == 2)
            parcel->size -= 4;
        else if (fault == 3)
            parcel->offsets[parcel->n_objects - 1] += 2;
        else
            raw_add_binder(parcel, OTHER_NODE, 1234, NODE_FLAGS);
    }
}

static void add_transaction(Turn *turn, bool is_reply, uint32_t handle, uint32_t flags) {
    const uint32_t code = ++turn->world->next_code;
    turn->thread->sent_aside = (flags & TF_ONE_WAY) || is_waiting(turn->thread);
    say(turn, " [code=%u flags=%#x handle=%u", code, flags, handle);
    RawParcel parcel = {0};
    binder_size_t room = 0;
    raw_add_u32(&parcel, code * 7);
    const bool spoilt = one_in(turn, 20);
    for (uint32_t count = pick(turn, 3); count > 0; count--)
        add_other_object(turn, &parcel, &room, spoilt);
    if (spoilt)
        spoil(turn, &parcel);
    else
        for (uint32_t count = one_in(turn, 2) ? 0 : 1 + pick(turn, 3); count > 0; count--)
            add_own_object(turn, &parcel);
    say(turn, "]");

    const struct binder_transaction_data_sg transaction = {
        transaction_of(handle, code, flags, &parcel), room};
    if (room)
        add_command(turn, is_reply ? BC_REPLY_SG : BC_TRANSACTION_SG, &transaction);
    else
        add_command(turn, is_reply ? BC_REPLY : BC_TRANSACTION, &transaction);
}

static void call(Turn *turn) {
    /* If every thread called at will, soon all would be waiting and none serving. */
    const Thread *threads = turn->process->threads;
    const bool serving = turn->thread->stack & 1, idle = threads[0].depth + threads[1].depth == 0;
    if (!(serving ? one_in(turn, 2) : idle) && !one_in(turn, 40))
        return;
    const uint32_t handle = pick_handle(turn);
    add_transaction(turn, false, handle, one_in(turn, 8) ? 0 : TF_ACCEPT_FDS);
    if (!is_waiting(turn->thread)) {
        turn->thread->stack <<= 1;
        turn->thread->depth++;
    }
}

static void call_oneway(Turn *turn) {
    if (!is_waiting(turn->thread) || one_in(turn, 10))
        add_transaction(turn, false, pick_handle(turn), TF_ONE_WAY);
}

static void reply(Turn *turn) {
    const bool serving = turn->thread->stack & 1;
    if (serving || one_in(turn, 60))
        add_transaction(turn, true, 0, 0);
    if (serving) {
        turn->thread->stack >>= 1;
        turn->thread->depth--;
    }
}

static void change_count(Turn *turn, uint32_t command, uint32_t number) {
    Handle unknown = {0};
    Handle *handle = number < MAX_HANDLES ? &turn->process->handles[number] : &unknown;
    if (command == BC_ACQUIRE)
        handle->strong += number == 0 || is_strong(handle);
    else if (command == BC_INCREFS)
        handle->weak += number == 0 || is_held(handle);
    else if (command == BC_RELEASE && handle->strong)
        handle->strong--;
    else if (command == BC_DECREFS && handle->weak)
        handle->weak--;
    else if (number != UNKNOWN_HANDLE)
        return;
    turn->lets_go |= command == BC_RELEASE || command == BC_DECREFS;
    add_command(turn, command, &number);
    say(turn, "(%u)", number);
}

static void count(Turn *turn) {
    static const uint32_t commands[] = {BC_ACQUIRE, BC_INCREFS, BC_RELEASE,
                                        BC_RELEASE, BC_DECREFS, BC_DECREFS};
    const uint32_t command = commands[pick(turn, ARRAY_SIZE(commands))];
    const uint32_t number = pick_handle(turn);
    if (number != 0 || turn->process != turn->world->processes)
        change_count(turn, command, number);
}

static Message take_kept(const Turn *turn, Kept *kept) {
    const size_t index = one_in(turn, 3) ? pick(turn, kept->count) : 0;
    const Message message = kept->items[index];
    kept->count--;
    memmove(kept->items + index, kept->items + index + 1, (kept->count - index) * sizeof(message));
    return message;
}

static void free_one(Turn *turn) {
    if (turn->process->buffers.count == 0)
        return;
    const Message buffer = take_kept(turn, &turn->process->buffers);
    for (size_t i = 0; i < buffer.parcel.n_objects; i++) {
        const struct flat_binder_object object = object_in(&buffer, i);
        if (object.hdr.type == BINDER_TYPE_HANDLE && one_in(turn, 2))
            change_count(turn, BC_ACQUIRE, object.handle);
    }
    turn->lets_go |= buffer.parcel.n_objects > 0;
    count_buffer(turn->process, &buffer, -1);
    add_command(turn, BC_FREE_BUFFER, &buffer.header.data.ptr.buffer);
    say(turn, "(code %u)", buffer.header.code);
}

static void acknowledge(Turn *turn) {
    if (turn->process->notices.count == 0)
        return;
    const Message notice = take_kept(turn, &turn->process->notices);
    if (notice.command == BR_DEAD_BINDER)
        add_command(turn, BC_DEAD_BINDER_DONE, &notice.cookie);
    else
        add_command(turn, notice.command == BR_INCREFS ? BC_INCREFS_DONE : BC_ACQUIRE_DONE,
                    &(struct binder_ptr_cookie){notice.pointer, notice.cookie});
    say(turn, "(%#llx)", notice.pointer ? notice.pointer : notice.cookie);
}

static void watch(Turn *turn) {
    const uint32_t handle = pick_handle(turn);
    const struct binder_handle_cookie request = {handle, 0x100 * (1 + one_in(turn, 10)) + handle};
    add_command(turn, one_in(turn, 3) ? BC_CLEAR_DEATH_NOTIFICATION : BC_REQUEST_DEATH_NOTIFICATION,
                &request);
    say(turn, "(%u,%#llx)", handle, request.cookie);
}

static Outcome exchange(Turn *turn, size_t read_size) {
    struct binder_write_read *both = new_exchange(&turn->commands, read_size);
    if (read_size)
        say(turn, " read(%zu)", read_size);
    const long result = control(turn->thread->actor, BINDER_WRITE_READ, both);
    say(turn, " -> %ld, %llu of %llu written\n", result, both->write_consumed, both->write_size);
    adopt_returns(turn->thread->actor, both);
    turn->commands.size = 0;
    settle(turn->thread->actor);
    return take_returns(turn->world, turn->process, turn->thread);
}

/* The world's books assume that every command is consumed, so a transaction ends a write. */
void move_write_and_read(Turn *turn) {
    static void (*const small_moves[])(Turn *) = {free_one,    free_one, free_one, acknowledge,
                                                  acknowledge, count,    count,    watch};
    static void (*const last_moves[])(Turn *) = {call,  call,  call_oneway, call_oneway,
                                                 reply, reply, reply};
    for (uint32_t moves = pick(turn, 4); moves > 0; moves--)
        small_moves[pick(turn, ARRAY_SIZE(small_moves))](turn);
    if (turn->lets_go) {
        exchange(turn, 0);
        say(turn, "%s", turn->thread->name);
    }
    const size_t small_size = turn->commands.size;
    if (!one_in(turn, 5))
        last_moves[pick(turn, ARRAY_SIZE(last_moves))](turn);

    /* An error that is left unread would stop the thread's next write. */
    if (turn->commands.size > small_size) {
        while (exchange(turn, FULL_READ) == READ_TO_A_STOP)
            say(turn, "%s", turn->thread->name);
        turn->thread->sent_aside = false;
    } else {
        const size_t sizes[] = {FULL_READ, FULL_READ, 128, 0};
        exchange(turn, sizes[pick(turn, ARRAY_SIZE(sizes) - (small_size == 0))]);
    }
}

void move_ask(Turn *turn) {
    Actor *actor = turn->thread->actor;
    if (turn->process == turn->world->processes && one_in(turn, 2)) {
        struct binder_node_info_for_ref *info =
            SHARE(struct binder_node_info_for_ref, .handle = pick_handle(turn));
        const long result = control(actor, BINDER_GET_NODE_INFO_FOR_REF, info);
        say(turn, " node info(%u) -> %ld, %u strong, %u weak\n", info->handle, result,
            info->strong_count, info->weak_count);
    } else {
        const struct binder_extended_error error = take_error(actor);
        say(turn, " extended error -> %s, %d\n", command_name(error.command), error.param);
    }
}

bool move_read(Turn *turn) {
    return exchange(turn, FULL_READ) != READ_NOTHING;
}

bool move_tidy_up(Turn *turn) {
    for (int round = 0; round < 4; round++) {
        free_one(turn);
        acknowledge(turn);
    }
    const bool writes = turn->commands.size > 0;
    return move_read(turn) || writes;
}
