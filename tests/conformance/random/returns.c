/*
 * Writes returns down in a form that is the same on any correct driver: processes and files by
 * their place in the world, and no addresses.
 */
#include "conformance/random/world.h"

#include "conformance/harness/check.h"
#include <string.h>
#include <sys/stat.h>

static int process_number(const World *world, pid_t pid) {
    for (int i = 0; i < N_PROCESSES; i++)
        if (world->processes[i].threads[0].actor->pid == pid)
            return i;
    return -1;
}

static int file_number(const World *world, long inode) {
    for (int i = 0; i < N_FILES; i++) {
        struct stat status;
        if (fstat(world->files[i], &status) == 0 && (long)status.st_ino == inode)
            return i;
    }
    return -1;
}

static void write_object(World *world, Actor *reader, const Message *message, size_t index) {
    const struct flat_binder_object object = object_in(message, index);
    FILE *out = world->transcript;
    if (object.hdr.type == BINDER_TYPE_FD) {
        fprintf(out, " file(%d)", file_number(world, inode_of(reader, (int)object.handle)));
        close_fd(reader, (int)object.handle);
    } else if (object.hdr.type == BINDER_TYPE_PTR) {
        fprintf(out, " buffer(+%llu,%s)", object.binder - message->header.data.ptr.buffer,
                (char *)peek(reader, object.binder, object.cookie));
    } else {
        fprintf(out, " %c%c(%#x,%#llx,%#llx)", object.hdr.type >> 24, object.hdr.type >> 16 & 0xff,
                object.flags, object.binder, object.cookie);
    }
}

static void write_transaction(World *world, Actor *reader, const Message *message) {
    const RawTransaction *header = &message->header;
    uint32_t first_word = 0;
    memcpy(&first_word, message->parcel.data, MIN(sizeof(first_word), message->parcel.size));
    fprintf(world->transcript, " code=%u flags=%#x node=%#llx cookie=%#llx size=%llu word=%u",
            header->code, header->flags, header->target.ptr, header->cookie, header->data_size,
            first_word);
    if (header->sender_pid != 0)
        fprintf(world->transcript, " from=%d", process_number(world, header->sender_pid));
    assert_int_equal(header->sender_euid, geteuid());
    for (size_t i = 0; i < message->parcel.n_objects; i++)
        write_object(world, reader, message, i);
}

void count_buffer(Process *process, const Message *buffer, int change) {
    for (size_t i = 0; i < buffer->parcel.n_objects; i++) {
        const struct flat_binder_object object = object_in(buffer, i);
        if (object.handle >= MAX_HANDLES)
            continue;
        if (object.hdr.type == BINDER_TYPE_HANDLE)
            process->handles[object.handle].strong_in_buffers += change;
        if (object.hdr.type == BINDER_TYPE_WEAK_HANDLE)
            process->handles[object.handle].weak_in_buffers += change;
    }
}

/* What finds no room is never answered, which is a script like any other. */
static void keep(Kept *kept, const Message *message) {
    if (kept->count < MAX_KEPT)
        kept->items[kept->count++] = *message;
}

static void follow_stack(Thread *thread, const Message *message) {
    if (message->command == BR_TRANSACTION) {
        if (!(message->header.flags & TF_ONE_WAY)) {
            thread->stack = thread->stack << 1 | 1;
            thread->depth++;
        }
    } else if (thread->depth > 0 && !(thread->stack & 1)) {
        thread->stack >>= 1;
        thread->depth--;
    }
}

static void take_return(World *world, Process *process, Thread *thread, const Message *message) {
    fprintf(world->transcript, "    %s", command_name(message->command));
    switch (message->command) {
    case BR_TRANSACTION:
    case BR_REPLY:
        write_transaction(world, thread->actor, message);
        count_buffer(process, message, +1);
        keep(&process->buffers, message);
        follow_stack(thread, message);
        break;
    case BR_DEAD_REPLY:
    case BR_FAILED_REPLY:
    case BR_FROZEN_REPLY:
        if (!thread->sent_aside)
            follow_stack(thread, message);
        thread->sent_aside = false;
        thread->unheard = false;
        break;
    case BR_TRANSACTION_COMPLETE:
        thread->unheard = false;
        break;
    case BR_INCREFS:
    case BR_ACQUIRE:
    case BR_DEAD_BINDER:
        keep(&process->notices, message);
        break;
    default:
        break;
    }
    if (message->pointer || message->cookie)
        fprintf(world->transcript, " %#llx %#llx", message->pointer, message->cookie);
    fputc('\n', world->transcript);
}

Outcome take_returns(World *world, Process *process, Thread *thread) {
    Outcome outcome = READ_NOTHING;
    for (Message message; next_already_read(thread->actor, &message);) {
        take_return(world, process, thread, &message);
        const bool stops = message.command == BR_TRANSACTION || message.command == BR_REPLY ||
                           message.command == BR_DEAD_BINDER;
        outcome = stops ? READ_TO_A_STOP : READ_ALL;
    }
    return outcome;
}

static int compare_notices(const void *left, const void *right) {
    const Message *a = left, *b = right;
    if (a->cookie != b->cookie)
        return a->cookie < b->cookie ? -1 : 1;
    return (int)_IOC_NR(a->command) - (int)_IOC_NR(b->command);
}

void sweep(World *world, Process *process) {
    Thread *thread = &process->sweeper;
    static Kept notices;
    notices.count = 0;
    settle(thread->actor);
    for (Message message; try_next(thread->actor, &message);) {
        if (message.command != BR_TRANSACTION) {
            assert_true(notices.count < MAX_KEPT);
            keep(&notices, &message);
            continue;
        }
        take_return(world, process, thread, &message);
        if (!(message.header.flags & TF_ONE_WAY)) {
            send_reply(thread->actor, NULL);
            expect(thread->actor, BR_TRANSACTION_COMPLETE);
        }
    }
    qsort(notices.items, notices.count, sizeof(notices.items[0]), compare_notices);
    for (size_t i = 0; i < notices.count; i++)
        take_return(world, process, thread, &notices.items[i]);
}
