/* What the agent may ask for. Nothing here can open a network port. */
#include <asm/signal.h>
#include <asm/socket.h>
#include <linux/errno.h>
#include <linux/fcntl.h>
#include <linux/if_packet.h>
#include <linux/net.h>
#include <linux/netlink.h>
#include <linux/prctl.h>
#include <linux/time.h>
#include <linux/un.h>

#include "relay.h"

/* The same on every processor, but only a C library's headers name them. */
enum { AF_UNIX = 1, AF_NETLINK = 16, AF_PACKET = 17, SOCK_RAW = 3, SOCK_SEQPACKET = 5 };
enum { SOL_NETLINK = 270, IFREQ_BYTES = 40, INTERFACE_IOCTLS = 0x89 };
enum { RECEIVE_BUFFER_BYTES = 8 << 20, BURST = 16, SECOND_NS = 1000000000 };

/* Before Linux 4.3, i386 reaches sockets through this one call alone. */
#if defined(__i386__) || defined(__mips__)
static long socket_call(long number, long a, long b, long c, long d, long e)
{
    long arguments[5];
    arguments[0] = a, arguments[1] = b, arguments[2] = c, arguments[3] = d, arguments[4] = e;
    return CALL(socketcall, number, arguments);
}
#define SOCKET_CALL(name, NAME, a, b, c, d, e) \
    socket_call(SYS_##NAME, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e))
#else
#define SOCKET_CALL(name, NAME, ...) CALL(name, __VA_ARGS__)
#endif

static struct slot {
    int open, readable;
    unsigned kind;
    long handle, reader;
} slots[SLOTS];

static uint8_t scratch[MAX_BODY_BYTES], will[MAX_BODY_BYTES];
static size_t will_size;
static struct moment injected;

static long open_path(const void *path, long flags)
{
    return CALL(openat, AT_FDCWD, path, flags, 0600);
}

static long open_socket(long family, long type, long protocol)
{
    return SOCKET_CALL(socket, SOCKET, family, type | O_NONBLOCK, protocol, 0, 0);
}

static long set_option(long handle, long level, long option, int value)
{
    return SOCKET_CALL(setsockopt, SETSOCKOPT, handle, level, option, &value, sizeof value);
}

/* The handle, unless setting it up gave an error. */
static long unless_failed(long handle, long result)
{
    if (handle < 0 || result >= 0)
        return handle;
    CALL(close, handle);
    return result;
}

static long open_netlink(const struct message *request)
{
    static const struct sockaddr_nl address = {.nl_family = AF_NETLINK};
    long handle = open_socket(AF_NETLINK, SOCK_RAW, (long)request->value);
    long result = SOCKET_CALL(bind, BIND, handle, &address, sizeof address, 0, 0);
    if (result >= 0 && request->size)
        result = set_option(handle, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES);
    for (size_t i = 0; result >= 0 && i < request->size; i++)
        result = set_option(handle, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, request->body[i]);
    return unless_failed(handle, result);
}

static long open_packets(const struct message *request)
{
    static struct sockaddr_ll address = {.sll_family = AF_PACKET};
    uint8_t protocol[2] = {(uint8_t)(request->value >> 8), (uint8_t)request->value};
    if (request->size != sizeof address.sll_ifindex)
        return -EINVAL;
    copy(&address.sll_ifindex, request->body, request->size);
    copy(&address.sll_protocol, protocol, sizeof protocol);
    long handle = open_socket(AF_PACKET, SOCK_RAW, 0);
    return unless_failed(handle, SOCKET_CALL(bind, BIND, handle, &address, sizeof address, 0, 0));
}

static long open_unix(const uint8_t *path, size_t size)
{
    static struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (size > sizeof address.sun_path)
        return -ENAMETOOLONG;
    copy(address.sun_path, path, size);
    long handle = open_socket(AF_UNIX, SOCK_SEQPACKET, 0);
    long result = SOCKET_CALL(connect, CONNECT, handle, &address, sizeof address, 0, 0);
    return unless_failed(handle, result);
}

static long open_lock(const uint8_t *path, unsigned shared)
{
    long handle = open_path(path, O_NOFOLLOW | (shared ? O_RDONLY : O_RDWR | O_CREAT));
    return unless_failed(handle, CALL(flock, handle, LOCK_NB | (shared ? LOCK_SH : LOCK_EX)));
}

/* The reader's whole life. It also empties the driver's small ring during a retune. */
static void pump(long device, long sink, long parent)
{
    CALL(prctl, PR_SET_PDEATHSIG, SIGKILL);
    for (unsigned i = 0; i < SLOTS; i++)
        if (slots[i].open)
            CALL(close, slots[i].handle);
    for (long size = 0; size >= 0 && CALL(getppid, 0) == parent;) {
        static const struct moment rest = {0, 1000000};
        /* Nothing is no end of file: the device gives up after five seconds. */
        size = CALL(read, device, scratch, sizeof scratch);
        if (size == 0)
            CALL(nanosleep, &rest);
        else if (size > 0)
            size = CALL(write, sink, scratch, size);
    }
    CALL(exit, 0);
}

/* The device cannot be polled, so a second process reads it into a socket that can. */
static long open_device(const uint8_t *path, long *reader)
{
    int pair[2];
    long device = open_path(path, O_RDONLY), parent = CALL(getpid, 0);
    if (device < 0)
        return device;
    long result = SOCKET_CALL(socketpair, SOCKETPAIR, AF_UNIX, SOCK_SEQPACKET, 0, pair, 0);
    if (result < 0)
        return unless_failed(device, result);
    *reader = CALL(clone, SIGCHLD);
    if (*reader == 0)
        pump(device, pair[1], parent);
    CALL(close, device);
    CALL(close, pair[1]);
    CALL(fcntl, pair[0], F_SETFL, O_NONBLOCK);
    return unless_failed(pair[0], *reader);
}

static long open_slot(struct slot *slot, const struct message *request, size_t path_size)
{
    if (slot->open)
        return -EBUSY;
    const uint8_t *path = request->body;
    unsigned kind = request->kind;
    slot->reader = 0;
    slot->handle = kind == NETLINK   ? open_netlink(request)
                   : kind == PACKETS ? open_packets(request)
                   : kind == CONNECT ? open_unix(path, path_size)
                   : kind == DEVICE  ? open_device(path, &slot->reader)
                   : kind == LOCK    ? open_lock(path, request->value)
                                     : open_path(path, O_RDONLY);
    if (slot->handle < 0)
        return slot->handle;
    slot->open = 1;
    slot->kind = kind;
    slot->readable = kind != LOCK && kind != HOLD;
    return 0;
}

static long close_slot(struct slot *slot)
{
    if (!slot->open)
        return -EBADF;
    if (slot->reader > 0) {
        CALL(kill, slot->reader, SIGKILL);
        CALL(wait4, slot->reader);
    }
    slot->open = slot->readable = 0;
    return CALL(close, slot->handle);
}

static long send(const struct slot *slot, const struct message *request)
{
    if (!slot->open)
        return -EBADF;
    /* The network may deliver together a frame and the retune that was to wait for it to leave. */
    if (request->value) {
        struct moment due = {injected.s, injected.ns + 1000 * (long)request->value};
        if (due.ns >= SECOND_NS)
            due.s += 1, due.ns -= SECOND_NS;
        CALL(clock_nanosleep, CLOCK_MONOTONIC, TIMER_ABSTIME, &due);
    }
    if (slot->kind == LOCK)
        CALL(lseek, slot->handle, 0, 0);
    long result = CALL(write, slot->handle, request->body, request->size);
    if (slot->kind == PACKETS)
        injected = now();
    return result;
}

/* Closes a handle that was opened for one call, and gives that call's result. */
static long after_closing(long handle, long result)
{
    if (handle < 0)
        return handle;
    CALL(close, handle);
    return result;
}

static long control(const struct message *request)
{
    if (request->size != IFREQ_BYTES || request->value >> 8 != INTERFACE_IOCTLS)
        return -EINVAL;
    copy(scratch, request->body, IFREQ_BYTES);
    long handle = open_socket(AF_UNIX, SOCK_SEQPACKET, 0);
    long result = CALL(ioctl, handle, request->value, scratch);
    return after_closing(handle, result < 0 ? result : IFREQ_BYTES);
}

static long read_piece(const uint8_t *path, unsigned piece)
{
    long handle = open_path(path, O_RDONLY), size = 0, got = 1;
    if (piece)
        CALL(lseek, handle, (long)piece * MAX_BODY_BYTES, 0);
    while (got > 0 && size < MAX_BODY_BYTES) {
        got = CALL(read, handle, scratch + size, MAX_BODY_BYTES - size);
        size = got < 0 ? got : size + got;
    }
    return after_closing(handle, size);
}

static long write_file(const struct message *request, size_t path_size)
{
    long handle = open_path(request->body, O_WRONLY | O_TRUNC);
    long result = CALL(write, handle, request->body + path_size, request->size - path_size);
    return after_closing(handle, result < 0 ? result : 0);
}

/* Appends a line to `scratch`. The number is hexadecimal, since some processors cannot divide. */
static long state(long size, const char *name, long number)
{
    while (*name)
        scratch[size++] = (uint8_t)*name++;
    scratch[size++] = ' ';
    for (int shift = 28; shift >= 0; shift -= 4)
        scratch[size++] = (uint8_t)"0123456789abcdef"[number >> shift & 15];
    scratch[size++] = '\n';
    return size;
}

static long describe(void)
{
    long size = state(0, "big_endian", __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__);
    size = state(size, "pid", CALL(getpid, 0));
    size = state(size, "uid", CALL(geteuid, 0));
    /* Past 34, MIPS numbers its errors differently. These are the ones that a card can give. */
#define STATE(name) size = state(size, #name, name)
    STATE(EAFNOSUPPORT), STATE(EALREADY), STATE(ECONNREFUSED), STATE(ECONNRESET), STATE(ELOOP);
    STATE(EMSGSIZE), STATE(ENAMETOOLONG), STATE(ENETDOWN), STATE(ENOBUFS), STATE(ENOSYS);
    STATE(EOPNOTSUPP), STATE(EPROTONOSUPPORT), STATE(ERFKILL), STATE(ETIMEDOUT);
    STATE(EADDRNOTAVAIL);
    return size;
}

/* With its zero byte; 0 if the body has none. */
static size_t path_size_of(const struct message *request)
{
    for (size_t i = 0; i < request->size; i++)
        if (!request->body[i])
            return i + 1;
    return 0;
}

/* False if the request is malformed, after which nothing on the link can be trusted. */
int carry_out(const struct message *request)
{
    if (request->kind > WILL || request->slot >= SLOTS)
        return 0;
    size_t path_size = path_size_of(request);
    if (request->kind >= CONNECT && request->kind <= WRITE && !path_size)
        return 0;
    struct slot *slot = &slots[request->slot];
    long result = 0;
    switch (request->kind) {
    case BEAT:
        reply(BEAT, 0, 0, scratch);
        return 1;
    case SEND:
        result = send(slot, request);
        if (result < 0)
            reply(DATA, request->slot, result, scratch);
        return 1;
    case DESCRIBE:
        result = describe();
        break;
    case CLOSE:
        result = close_slot(slot);
        break;
    case IOCTL:
        result = control(request);
        break;
    case EXISTS:
        result = CALL(faccessat, AT_FDCWD, request->body);
        break;
    case READ:
        result = read_piece(request->body, request->value);
        break;
    case WRITE:
        result = write_file(request, path_size);
        break;
    case WILL:
        copy(will, request->body, will_size = request->size);
        break;
    default:
        result = open_slot(slot, request, path_size);
    }
    reply(ANSWER, request->slot, result, scratch);
    return 1;
}

int readable_handle(unsigned slot)
{
    return slots[slot].readable ? (int)slots[slot].handle : -1;
}

/* A few messages at a time, so that a busy channel cannot keep the agent from being heard. */
void forward(unsigned slot)
{
    for (int i = 0; i < BURST && slots[slot].readable; i++) {
        long size = CALL(read, slots[slot].handle, scratch, sizeof scratch);
        if (size == -EAGAIN)
            return;
        reply(DATA, slot, size, scratch);
        slots[slot].readable = size != 0;
    }
}

/* Carries out the will. The lock file then need no longer say how to restore the card. */
void finish(void)
{
    struct message request;
    long size;
    for (size_t done = 0; (size = parse(will + done, will_size - done, &request)) > 0;) {
        if (request.kind != WILL)
            carry_out(&request);
        done += (size_t)size;
    }
    /* The locks are left to go with the process: a successor must find the device closed. */
    for (struct slot *slot = slots; slot < slots + SLOTS; slot++)
        if (slot->kind != LOCK)
            close_slot(slot);
        else if (slot->open && will_size)
            CALL(ftruncate, slot->handle, 0);
    will_size = 0;
}
