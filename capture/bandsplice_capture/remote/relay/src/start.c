/* All that the relay needs of a C library.
 *
 * Doing without one keeps the program small, free of floating point, which routers can neither
 * do nor emulate, and free of system calls that an old kernel lacks. It also builds in a moment.
 */
#include "relay.h"

#if defined(__x86_64__)
#define ENTRY "_start: and $-16, %rsp; call begin"

long system_call(long number, long a, long b, long c, long d, long e)
{
    register long r10 __asm__("r10") = d, r8 __asm__("r8") = e;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8)
                     : "rcx", "r11", "memory");
    return number;
}

#elif defined(__i386__)
#define ENTRY "_start: and $-16, %esp; call begin"

long system_call(long number, long a, long b, long c, long d, long e)
{
    __asm__ volatile("int $0x80"
                     : "+a"(number)
                     : "b"(a), "c"(b), "d"(c), "S"(d), "D"(e)
                     : "memory");
    return number;
}

#elif defined(__aarch64__)
#define ENTRY "_start: bl begin"

long system_call(long number, long a, long b, long c, long d, long e)
{
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b;
    register long x2 __asm__("x2") = c, x3 __asm__("x3") = d, x4 __asm__("x4") = e;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4) : "memory");
    return x0;
}

#elif defined(__ARM_EABI__)
#define ENTRY "_start: bl begin"

long system_call(long number, long a, long b, long c, long d, long e)
{
    register long r7 __asm__("r7") = number, r0 __asm__("r0") = a, r1 __asm__("r1") = b;
    register long r2 __asm__("r2") = c, r3 __asm__("r3") = d, r4 __asm__("r4") = e;
    __asm__ volatile("svc 0" : "+r"(r0) : "r"(r7), "r"(r1), "r"(r2), "r"(r3), "r"(r4) : "memory");
    return r0;
}

#elif defined(__mips__) && !defined(__mips64)
#define ENTRY "_start: addiu $sp, $sp, -16; jal begin; nop"

/* A fifth argument would go on the stack, and no call that the relay makes here has one. */
long system_call(long number, long a, long b, long c, long d, long e)
{
    register long result __asm__("$2"), a0 __asm__("$4") = a, a1 __asm__("$5") = b;
    register long a2 __asm__("$6") = c, failed __asm__("$7") = d;
    (void)e;
    /* To restart a call, the kernel goes back to the instruction that loads its number. */
    __asm__ volatile("move $2, %2; syscall"
                     : "=&r"(result), "+r"(failed)
                     : "r"(number), "r"(a0), "r"(a1), "r"(a2)
                     : "$1", "$3", "$8", "$9", "$10", "$11", "$12", "$13", "$14", "$15", "$24",
                       "$25", "hi", "lo", "memory");
    return failed ? -result : result;
}

#else
#error "the relay has no system calls for this processor"
#endif

__asm__(".text\n.globl _start\n" ENTRY);

void begin(void);
void begin(void)
{
    CALL(exit, relay());
}
