/* The relay does a card's I/O for an agent on another machine, over standard input and output.
 *
 * It knows no card and no netlink command: the agent sends the very bytes that the kernel gets.
 * After the line GREETING, both ways carry messages with this header, most significant byte first:
 *
 *     kind (8 bits), slot (8), value (16), length of the body (16)
 *
 * A slot is a number that the agent gives to something it opens. link.py has the other end.
 */
#ifndef RELAY_H
#define RELAY_H

#include <asm/unistd.h>
#include <stddef.h>
#include <stdint.h>

#define GREETING "bandsplice relay\n"

enum { HEADER_BYTES = 6, MAX_BODY_BYTES = 1 << 15, SLOTS = 16 };

/* From the agent. All but BEAT and SEND get one ANSWER.
 * The bodies of CONNECT to WRITE start with a path, which ends with a zero byte. */
enum request {
    BEAT,     /* is echoed, so that both ends know the link to be alive */
    DESCRIBE, /* gives "NAME number" lines: byte order, process, user and error numbers */
    NETLINK,  /* value: the protocol; body: a byte for each group to join */
    PACKETS,  /* value: the protocol; body: the interface's index, in the host's byte order */
    CONNECT,  /* body: the path of a Unix socket */
    DEVICE,   /* body: the path of a device that can only be read by blocking */
    HOLD,     /* body: the path of a device to keep open */
    LOCK,     /* value: 1 for a shared lock; body: the path */
    EXISTS,   /* body: a path */
    READ,     /* value: which piece of MAX_BODY_BYTES; body: the path */
    WRITE,    /* body: the path and then the contents */
    CLOSE,
    SEND,     /* value: microseconds that must have passed since the last packet was injected */
    IOCTL,    /* value: a request about an interface; body and answer: its struct ifreq */
    WILL      /* body: requests to carry out when the relay ends, in place of the earlier ones */
};

/* To the agent. The value is an error number, or 0. DATA also tells of a SEND that failed. */
enum reply { ANSWER = 1, DATA, SIGNAL };

struct message {
    unsigned kind, slot, value;
    size_t size;
    const uint8_t *body;
};

/* The kernel's own, whatever a C library would make of time_t. */
struct moment {
    long s, ns;
};

/* start.c. A system call gives its result, or minus the error number. */
long system_call(long number, long a, long b, long c, long d, long e);
#define CALL5(number, a, b, c, d, e, ...) \
    system_call(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e))
#define CALL(name, ...) CALL5(__NR_##name, __VA_ARGS__, 0, 0, 0, 0, 0)

/* link.c */
int relay(void);
long parse(const uint8_t *bytes, size_t size, struct message *message);
void reply(unsigned kind, unsigned slot, long result, const void *body);
struct moment now(void);
void copy(void *to, const void *from, size_t size);

/* requests.c */
int carry_out(const struct message *request);
int readable_handle(unsigned slot);
void forward(unsigned slot);
void finish(void);

#endif
