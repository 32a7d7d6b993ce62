// What a compiled program needs in order to run on several cores at once, as p4.h declares it.
#ifndef CORES_H
#define CORES_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "p4.h"

enum {
    LOCK_TRIES = 1 << 23, // the most that bpf_loop allows
    LOOKS_IN_A_TRY = 512,
};

// XDP runs with bottom halves off, so a packet keeps its CPU to itself.
P4_INLINE u32 p4_cpu(void) { return bpf_get_smp_processor_id(); }

// A linear congruential generator with Knuth's constants, whose top bits are good enough to spread
// load. A call of the kernel's own generator would cost several times as much.
P4_INLINE u32 p4_random(u64 *seed) {
    *seed = *seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return *seed >> 32;
}

P4_INLINE u64 p4_clock_us(void) { return bpf_ktime_get_ns() / 1000; }

static long try_lock(u64 round, void *argument) {
    (void)round;
    u32 *lock = *(u32 **)argument;
    P4_ROLLED
    for (int look = 0; look < LOOKS_IN_A_TRY; look++)
        if (!P4_LINK(*lock))
            return __sync_lock_test_and_set(lock, 1) ? 0 : 1;
    return 0;
}

// A lock's holder cannot be preempted, so a wait is short unless a hypervisor has stopped its CPU.
// After a second or so of that, the packet goes on as if it had the lock, as BPF cannot wait more.
// This is a global function so that the verifier checks it once. It must stay shallow, since a
// whole chain of calls shares 512 bytes of stack.
__noinline int wait_for_lock(u32 *lock) {
    if (lock)
        bpf_loop(LOCK_TRIES, try_lock, &lock, 0);
    return 0;
}

// Not bpf_spin_lock, of which a map has only one, and under which a program may call nothing.
P4_INLINE void p4_lock(u32 *lock) {
#ifndef WITHOUT_LOCK // so that a test can show what the locks prevent
    if (!P4_LIKELY(!__sync_lock_test_and_set(lock, 1)))
        wait_for_lock(lock);
#endif
}

// On x86, stores are seen in order and so are loads, and only the compiler needs a barrier.
#ifdef STORES_ARE_ORDERED
P4_INLINE void p4_unlock(u32 *lock) {
    __asm__ volatile("" ::: "memory");
    *(volatile u32 *)lock = 0;
}

P4_INLINE int p4_peek_holds(const u32 *lock) {
    __asm__ volatile("" ::: "memory");
    return !P4_LINK(*lock);
}
#else
P4_INLINE void p4_unlock(u32 *lock) { __sync_lock_test_and_set(lock, 0); }
P4_INLINE int p4_peek_holds(const u32 *lock) { return 0; }
#endif

#endif
