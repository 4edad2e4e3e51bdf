#include "bridge/session/frame.h"
#include <endian.h>
#include <string.h>

enum {
    CAUSE_NAME_SIZE = 65
};

static void get_hello(WireReader *reader, HelloFrame *hello) {
    hello->version = wire_get_u32(reader);
    hello->oldest_version = wire_get_u32(reader);
    hello->incarnation = wire_get_u64(reader);
    hello->abilities = wire_left(reader) > 0 ? wire_get_u64(reader) : 0;
    if (hello->incarnation == 0)
        wire_fail(reader, "the incarnation is 0");
}

static void get_open(WireReader *reader, OpenFrame *open) {
    open->session = wire_get_u64(reader);
    open->offer = wire_get_u64(reader);
    open->resumed = wire_get_bool(reader);
    open->received = wire_get_u64(reader);
    if (open->session == 0)
        wire_fail(reader, "the session's number is 0");
}

static void get_goodbye(WireReader *reader, GoodbyeFrame *goodbye) {
    char cause[CAUSE_NAME_SIZE];
    goodbye->session = wire_get_u64(reader);
    wire_get_string(reader, cause, sizeof cause);
    goodbye->cause = cause_from_name(cause);
    goodbye->text = wire_get_bin(reader);
}

static void get_beat(WireReader *reader, BeatFrame *beat) {
    beat->interval = wire_get_u64(reader);
    beat->time = wire_get_u64(reader);
    beat->echo = wire_get_u64(reader);
    beat->held = wire_get_u64(reader);
    beat->wants_answer = wire_get_bool(reader);
}

static void get_part(WireReader *reader, PartFrame *part) {
    part->slot = wire_get_u32(reader);
    part->last = wire_get_bool(reader);
    part->bytes = wire_get_bin(reader);
    if (part->slot >= FRAME_SLOTS)
        wire_fail(reader, "a part's slot does not exist");
}

const char *frame_parse(Frame *frame, WireBytes body) {
    WireReader reader;
    wire_open(&reader, body);
    const uint64_t kind = wire_get_u64(&reader);
    frame->kind = (FrameKind)MIN(kind, FRAME_UNKNOWN);
    switch (frame->kind) {
    case FRAME_HELLO:
        get_hello(&reader, &frame->hello);
        break;
    case FRAME_OPEN:
        get_open(&reader, &frame->open);
        break;
    case FRAME_GOODBYE:
        get_goodbye(&reader, &frame->goodbye);
        break;
    case FRAME_BEAT:
        get_beat(&reader, &frame->beat);
        break;
    case FRAME_ACK:
        frame->ack = wire_get_u64(&reader);
        break;
    case FRAME_MESSAGE:
        frame->message = wire_get_bin(&reader);
        break;
    case FRAME_PART:
        get_part(&reader, &frame->part);
        break;
    case FRAME_UNKNOWN:
        break;
    }
    return wire_error(&reader);
}

/* Returns where the prefix is, for end_frame. */
static size_t begin_frame(WireWriter *writer, FrameKind kind) {
    static const uint8_t n_fields[FRAME_UNKNOWN + 1] = {
        [FRAME_HELLO] = 4, [FRAME_OPEN] = 4,    [FRAME_GOODBYE] = 3, [FRAME_BEAT] = 5,
        [FRAME_ACK] = 1,   [FRAME_MESSAGE] = 1, [FRAME_PART] = 3,
    };
    const size_t start = writer->buffer.size;
    wire_put_raw(writer, (uint8_t[FRAME_PREFIX_SIZE]){0}, FRAME_PREFIX_SIZE);
    wire_put_array(writer, 1 + n_fields[kind]);
    wire_put_uint(writer, kind);
    return start;
}

static void end_frame(WireWriter *writer, size_t start) {
    if (writer->failed) {
        writer->buffer.size = start;
        return;
    }
    const uint32_t prefix = htobe32((uint32_t)(writer->buffer.size - start - FRAME_PREFIX_SIZE));
    memcpy(writer->buffer.data + start, &prefix, sizeof prefix);
}

void frame_put(WireWriter *writer, const Frame *frame) {
    const size_t start = begin_frame(writer, frame->kind);
    switch (frame->kind) {
    case FRAME_HELLO:
        wire_put_uint(writer, frame->hello.version);
        wire_put_uint(writer, frame->hello.oldest_version);
        wire_put_uint(writer, frame->hello.incarnation);
        wire_put_uint(writer, frame->hello.abilities);
        break;
    case FRAME_OPEN:
        wire_put_uint(writer, frame->open.session);
        wire_put_uint(writer, frame->open.offer);
        wire_put_bool(writer, frame->open.resumed);
        wire_put_uint(writer, frame->open.received);
        break;
    case FRAME_GOODBYE:
        wire_put_uint(writer, frame->goodbye.session);
        wire_put_string(writer, cause_name(frame->goodbye.cause));
        wire_put_bin(writer, frame->goodbye.text.data, frame->goodbye.text.size);
        break;
    case FRAME_BEAT:
        wire_put_uint(writer, frame->beat.interval);
        wire_put_uint(writer, frame->beat.time);
        wire_put_uint(writer, frame->beat.echo);
        wire_put_uint(writer, frame->beat.held);
        wire_put_bool(writer, frame->beat.wants_answer);
        break;
    case FRAME_ACK:
        wire_put_uint(writer, frame->ack);
        break;
    case FRAME_MESSAGE:
        wire_put_bin(writer, frame->message.data, frame->message.size);
        break;
    case FRAME_PART:
        wire_put_uint(writer, frame->part.slot);
        wire_put_bool(writer, frame->part.last);
        wire_put_bin(writer, frame->part.bytes.data, frame->part.bytes.size);
        break;
    case FRAME_UNKNOWN:
        break;
    }
    end_frame(writer, start);
}

void frame_put_message(WireWriter *writer, WireBytes head, WireBytes tail) {
    const size_t start = begin_frame(writer, FRAME_MESSAGE);
    wire_put_bin_header(writer, head.size + tail.size);
    wire_put_raw(writer, head.data, head.size);
    wire_put_raw(writer, tail.data, tail.size);
    end_frame(writer, start);
}
