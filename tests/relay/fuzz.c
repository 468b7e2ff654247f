/* Feeds the relay seeded, damaged messages under the sanitizers. No call reaches the kernel:
 * a stand-in touches all the memory that the kernel would, and answers at random. */
#include <assert.h>
#include <linux/errno.h>
#include <linux/poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "relay.h"

static uint8_t stream[8 * MAX_BODY_BYTES];
static size_t stream_size, stream_read;
static volatile size_t seen;

static size_t below(size_t limit)
{
    return (size_t)rand() % limit;
}

static void look_at(long address, long size)
{
    static uint8_t sink[4 * MAX_BODY_BYTES];
    assert(size >= 0 && (size_t)size <= sizeof sink);
    memcpy(sink, (void *)address, (size_t)size);
    seen += sink[0];
}

static long fake_read(long handle, uint8_t *to, size_t room)
{
    size_t size = below(2) ? room : below(room + 1);
    memset(to, 1, room);
    if (handle != 0)
        return below(2) ? -EAGAIN : (long)(below(8) ? size % 300 : size);
    assert(room > 0);
    size = below(2) && size ? size : 1 + below(room < 9 ? room : 9);
    if (size > stream_size - stream_read)
        size = stream_size - stream_read;
    memcpy(to, stream + stream_read, size);
    stream_read += size;
    return (long)size;
}

long system_call(long number, long a, long b, long c, long d, long e)
{
    switch (number) {
    case __NR_read:
        return fake_read(a, (uint8_t *)b, (size_t)c);
    case __NR_write:
        look_at(b, c);
        return below(8) ? (c ? 1 + (long)below((size_t)c) : 0) : -EAGAIN;
    case __NR_ppoll:
        for (long i = 0; i < b; i++) {
            struct pollfd *handle = (struct pollfd *)a + i;
            handle->revents = handle->fd == 0 || (handle->fd > 0 && !below(50));
        }
        return 1;
    case __NR_clock_gettime:
        *(struct moment *)b = (struct moment){1, 999999999};
        return 0;
    case __NR_clock_nanosleep:
        assert(((struct moment *)c)->ns < 1000000000);
        return 0;
    case __NR_openat:
    case __NR_faccessat:
        seen += strlen((char *)b);
        break;
    case __NR_bind:
    case __NR_connect:
        look_at(b, c);
        break;
    case __NR_setsockopt:
        look_at(d, e);
        break;
    case __NR_ioctl:
        assert(b >> 8 == 0x89);
        look_at(c, 40);
        break;
    case __NR_socket:
        assert(a == 1 || a == 16 || a == 17); /* Unix, netlink or packet: never a port */
        break;
    case __NR_socketpair:
        ((int *)d)[0] = ((int *)d)[1] = 7;
        break;
    case __NR_kill:
        assert(a == 1234);
        break;
    case __NR_clone:
        return below(8) ? 1234 : -ENOMEM;
    }
    if (!below(8))
        return -EIO;
    return number == __NR_openat || number == __NR_socket || number == __NR_signalfd4 ? 7 : 0;
}

/* Mostly sound, so that a stream gets far before it is refused. */
static size_t invent(uint8_t *to, size_t room)
{
    static const size_t sizes[] = {0, 1, 4, 40, 107, 108, 109, MAX_BODY_BYTES, MAX_BODY_BYTES + 1};
    size_t size = below(2) ? below(60) : sizes[below(below(20) ? 7 : 9)];
    if (HEADER_BYTES + size > room)
        return 0;
    to[0] = (uint8_t)below(below(50) ? WILL + 1 : 256);
    to[1] = (uint8_t)below(below(50) ? SLOTS : 256);
    to[2] = below(2) ? 0x89 : (uint8_t)rand();
    to[3] = (uint8_t)rand();
    to[4] = (uint8_t)(size >> 8);
    to[5] = (uint8_t)size;
    uint8_t *body = to + HEADER_BYTES;
    memset(body, 1 + (int)below(255), size);
    if (size && below(20))
        body[below(2) ? size - 1 : below(size)] = 0;
    for (size_t done = 0, one = 1; to[0] == WILL && one; done += one)
        one = invent(body + done, size - done);
    return HEADER_BYTES + size;
}

int main(void)
{
    long accepted = 0, refused = 0, ends[4] = {0};
    /* Each message alone in memory of its own size, where a byte too far is caught. */
    for (int trial = 0; trial < 30000; trial++) {
        size_t whole = invent(stream, sizeof stream), size = below(10) ? whole : below(whole);
        uint8_t *bytes = memcpy(malloc(size), stream, size);
        struct message message;
        long parsed = parse(bytes, size, &message);
        assert(parsed <= 0 || (size_t)parsed == whole);
        assert(size < whole || (parsed < 0) == (whole > HEADER_BYTES + MAX_BODY_BYTES));
        if (parsed > 0)
            ++*(carry_out(&message) ? &accepted : &refused);
        free(bytes);
        if (!below(20))
            finish();
    }
    /* Whole sessions, arriving in pieces of any size. */
    for (int trial = 0; trial < 500; trial++) {
        stream_size = stream_read = 0;
        for (size_t count = below(30); count; count--)
            stream_size += invent(stream + stream_size, sizeof stream - stream_size);
        stream_size -= below(4) ? 0 : below(stream_size + 1);
        int status = relay();
        assert(status >= 0 && status < 4);
        ends[status]++;
    }
    printf("%ld %ld %ld %ld\n", accepted, refused, ends[0], ends[2]);
    return 0;
}
