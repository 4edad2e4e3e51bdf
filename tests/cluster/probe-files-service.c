#include "cluster/probe-files.h"
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

static int slots[FILE_SLOTS]; /* 0 for none */
static char *heap;
static FileRequest later;

void describe_fd(int fd, FileAnswer *answer) {
    struct stat status;
    CHECK(fstat(fd, &status) == 0);
    const bool is_file = S_ISREG(status.st_mode);
    answer->result = is_file ? status.st_size : 0;
    snprintf(answer->text, sizeof answer->text, "type %o flags %o offset %lld",
             status.st_mode & S_IFMT, fcntl(fd, F_GETFL) & (O_ACCMODE | O_NONBLOCK | O_APPEND),
             is_file ? (long long)lseek(fd, 0, SEEK_CUR) : 0);
}

static int make_heap(void) {
    const int fd = memfd_create("heap", MFD_ALLOW_SEALING);
    CHECK(fd >= 0 && ftruncate(fd, HEAP_SIZE) == 0);
    heap = mmap(NULL, HEAP_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(heap != MAP_FAILED &&
          fcntl(fd, F_ADD_SEALS, F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_FUTURE_WRITE) == 0);
    return fd;
}

static void *poke_later(void *fd) {
    char byte;
    CHECK(read(*(const int *)fd, &byte, 1) == 1);
    memcpy(heap + later.b, later.text, (size_t)later.a);
    return NULL;
}

static void read_part(int fd, size_t size, size_t position) {
    uint8_t chunk[16384];
    for (const size_t end = position + size; position < end;) {
        const ssize_t n =
            read(fd, chunk, end - position < sizeof chunk ? end - position : sizeof chunk);
        CHECK(n > 0);
        for (ssize_t i = 0; i < n; i++)
            CHECK(chunk[i] == pattern_byte(position++));
    }
}

static int64_t operate(const FileRequest *request, int *slot, FileAnswer *answer) {
    const size_t size = (size_t)request->a;
    switch (request->op) {
    case OP_CLOSE:
        CHECK(close(*slot) == 0);
        return *slot = 0;
    case OP_READ:
        return read(*slot, answer->text, size);
    case OP_READ_ALL:
        return (int64_t)pattern_read(*slot, 0);
    case OP_READ_PART:
        read_part(*slot, size, (size_t)request->b);
        if (request->text[0])
            *slot = close(*slot);
        return 0;
    case OP_WRITE:
        return write(*slot, request->text, size);
    case OP_WRITE_AT:
        return pwrite(*slot, request->text, size, request->b);
    case OP_READ_AT:
        return pread(*slot, answer->text, size, request->b);
    case OP_WRITE_ALL:
        pattern_write(*slot, size);
        return 0;
    case OP_SEEK:
        return lseek(*slot, request->a, SEEK_SET);
    case OP_TRUNCATE:
        return ftruncate(*slot, request->a);
    case OP_DESCRIBE:
        describe_fd(*slot, answer);
        return answer->result;
    case OP_MAKE_HEAP:
        *slot = make_heap();
        return 0;
    case OP_POKE:
        memcpy(heap + request->b, request->text, size);
        return 0;
    case OP_POKE_LATER:
        later = *request;
        probe_start_thread(poke_later, slot);
        return 0;
    default:
        return 0;
    }
}

void serve_files(const RawTransaction *call, RawParcel *reply) {
    FileRequest request;
    FileAnswer answer = {0};
    CHECK(call->data_size >= sizeof request);
    memcpy(&request, raw_data(call), sizeof request);
    CHECK(request.slot < FILE_SLOTS);
    int *slot = &slots[request.slot];
    if (call->offsets_size > 0) {
        CHECK(*slot == 0 || close(*slot) == 0);
        *slot = (int)object_at(call, 0).handle;
    }
    answer.result = operate(&request, slot, &answer);
    if (answer.result < 0)
        answer.result = -errno;
    raw_add(reply, &answer, sizeof answer);
    if (request.op == OP_SEND_BACK || request.op == OP_MAKE_HEAP)
        raw_add_fd(reply, *slot);
}
