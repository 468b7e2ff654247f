/* The link to the agent: messages in and out, and noticing that it has gone. */
#include <asm/signal.h>
#include <linux/errno.h>
#include <linux/fcntl.h>
#include <linux/poll.h>
#include <linux/time.h>

#include "relay.h"

/* The agent beats every second. A cable that is pulled shows only as silence. */
#ifndef PATIENCE_S
#define PATIENCE_S 15
#endif

/* Exit statuses, and STAYING while there is none. */
enum { STAYING = -1, HUNG_UP, BROKEN, MALFORMED, SILENT };
enum { LONG_BITS = 8 * sizeof(long), MAX_MESSAGE_BYTES = HEADER_BYTES + MAX_BODY_BYTES };
#ifdef __mips__
enum { SIGNAL_BITS = 128 };
#else
enum { SIGNAL_BITS = 64 };
#endif

static uint8_t input[MAX_MESSAGE_BYTES], output[2 * MAX_MESSAGE_BYTES];
static size_t input_size, output_size;
static int status;

/* It copies upwards, so `to` may overlap `from` from below. */
void copy(void *to, const void *from, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)to)[i] = ((const uint8_t *)from)[i];
}

struct moment now(void)
{
    struct moment moment;
    CALL(clock_gettime, CLOCK_MONOTONIC, &moment);
    return moment;
}

/* The length of the first message: 0 if it is not yet whole, and -1 if it is too long. */
long parse(const uint8_t *bytes, size_t size, struct message *message)
{
    if (size < HEADER_BYTES)
        return 0;
    message->kind = bytes[0];
    message->slot = bytes[1];
    message->value = (unsigned)bytes[2] << 8 | bytes[3];
    message->size = (size_t)bytes[4] << 8 | bytes[5];
    message->body = bytes + HEADER_BYTES;
    if (message->size > MAX_BODY_BYTES)
        return -1;
    return size - HEADER_BYTES < message->size ? 0 : (long)(HEADER_BYTES + message->size);
}

static void leave(int why)
{
    if (status == STAYING)
        status = why;
}

static void wait_for(struct pollfd *handles, unsigned count)
{
    struct moment patience = {PATIENCE_S, 0};
    for (unsigned i = 0; i < count; i++)
        handles[i].revents = 0;
    long ready = CALL(ppoll, handles, count, &patience);
    if (ready == 0)
        leave(SILENT);
    else if (ready < 0 && ready != -EINTR)
        leave(BROKEN);
}

static void flush(void)
{
    for (size_t done = 0; done < output_size && status == STAYING;) {
        long written = CALL(write, 1, output + done, output_size - done);
        if (written > 0) {
            done += (size_t)written;
        } else if (written == -EAGAIN) {
            struct pollfd out = {1, POLLOUT, 0};
            wait_for(&out, 1);
        } else {
            leave(HUNG_UP);
        }
    }
    output_size = 0;
}

/* `result` is the length of the body, or minus an error number. */
void reply(unsigned kind, unsigned slot, long result, const void *body)
{
    size_t error = result < 0 ? (size_t)-result : 0, size = result < 0 ? 0 : (size_t)result;
    if (output_size + HEADER_BYTES + size > sizeof output)
        flush();
    uint8_t *header = output + output_size;
    header[0] = (uint8_t)kind;
    header[1] = (uint8_t)slot;
    header[2] = (uint8_t)(error >> 8);
    header[3] = (uint8_t)error;
    header[4] = (uint8_t)(size >> 8);
    header[5] = (uint8_t)size;
    copy(header + HEADER_BYTES, body, size);
    output_size += HEADER_BYTES + size;
}

static void take_requests(void)
{
    long got = CALL(read, 0, input + input_size, sizeof input - input_size);
    if (got <= 0) {
        if (got != -EAGAIN)
            leave(HUNG_UP);
        return;
    }
    input_size += (size_t)got;
    size_t done = 0;
    struct message request;
    for (long size; status == STAYING && (size = parse(input + done, input_size - done, &request));)
        if (size < 0 || !carry_out(&request))
            leave(MALFORMED);
        else
            done += (size_t)size;
    input_size -= done;
    copy(input, input + done, input_size);
}

/* No signal that can be blocked ends the relay before the card is restored. */
static int catch_signals(void)
{
    static unsigned long set[SIGNAL_BITS / LONG_BITS];
    set[0] = (1 << SIGHUP | 1 << SIGINT | 1 << SIGQUIT | 1 << SIGPIPE | 1 << SIGTERM) >> 1;
    CALL(rt_sigprocmask, SIG_BLOCK, set, 0, sizeof set);
    set[0] = (1 << SIGINT | 1 << SIGTERM) >> 1;
    return (int)CALL(signalfd4, -1, set, sizeof set);
}

/* It is meant for whoever holds the card. The agent stops in good order, and then hangs up. */
static void pass_on_signal(int signals)
{
    static uint64_t details[16];
    CALL(read, signals, details, sizeof details);
    reply(SIGNAL, 0, 0, details);
}

int relay(void)
{
    status = STAYING;
    input_size = 0;
    int signals = catch_signals();
    CALL(fcntl, 1, F_SETFL, O_NONBLOCK);
    copy(output, GREETING, output_size = sizeof GREETING - 1);
    long heard_s = now().s;
    for (flush(); status == STAYING; flush()) {
        struct pollfd handles[2 + SLOTS];
        for (unsigned i = 0; i < 2 + SLOTS; i++) {
            handles[i].fd = i == 0 ? signals : i == 1 ? 0 : readable_handle(i - 2);
            handles[i].events = POLLIN;
        }
        wait_for(handles, 2 + SLOTS);
        if (handles[0].revents)
            pass_on_signal(signals);
        for (unsigned slot = 0; slot < SLOTS; slot++)
            if (handles[2 + slot].revents)
                forward(slot);
        if (handles[1].revents) {
            /* A retune blocks, and what was heard before it should not wait for that. */
            flush();
            take_requests();
            heard_s = now().s;
        } else if (now().s - heard_s > PATIENCE_S) {
            leave(SILENT);
        }
    }
    finish();
    return status;
}
