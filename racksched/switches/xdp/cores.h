// What a compiled program needs in order to run on several cores at once, as p4.h declares it.
#ifndef CORES_H
#define CORES_H

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "p4.h"

// With as many tries in each round as bpf_loop allows, a wait lasts some seconds in all.
enum { LOCK_ROUNDS = 64, LOCK_TRIES = 1 << 23 };

// XDP runs with bottom halves off, so a packet keeps its CPU to itself.
P4_INLINE u32 p4_cpu(void) { return bpf_get_smp_processor_id(); }

// A linear congruential generator with Knuth's constants, whose top bits are good enough to spread
// load. A call of the kernel's own generator would cost several times as much.
P4_INLINE u32 p4_random(u64 *seed) {
    *seed = *seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return *seed >> 32;
}

P4_INLINE u64 p4_clock_us(void) { return bpf_ktime_get_ns() / 1000; }

struct wait {
    u32 *lock;
    int taken;
};

static long try_lock(u64 round, void *argument) {
    (void)round;
    struct wait *wait = argument;
    wait->taken = !P4_LINK(*wait->lock) && !__sync_lock_test_and_set(wait->lock, 1);
    return wait->taken != 0;
}

// A global function, so that the verifier checks it once. With bpf_loop directly inside the loop
// below, Linux 6.12 follows every round, and gives the program up as too large.
__noinline int try_for_one_round(u32 *lock) {
    struct wait wait = {lock, 0};
    if (lock)
        bpf_loop(LOCK_TRIES, try_lock, &wait, 0);
    return wait.taken;
}

// A lock's holder cannot be preempted, so a wait is short unless a hypervisor has stopped its CPU.
// After some seconds of that, the packet goes on as if it had the lock, since BPF cannot wait more.
__noinline int wait_for_lock(u32 *lock) {
    P4_ROLLED
    for (int round = 0; round < LOCK_ROUNDS; round++)
        if (try_for_one_round(lock))
            return 1;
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
