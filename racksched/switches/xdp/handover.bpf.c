// Moves live registers from one switch program to its successor, with no packet in between.
//
// The switch's process attaches `p4_gate` in place of the old program. The gate sends each packet
// on to the old program, until `p4_copy` closes it, copies the registers, and opens it towards the
// new one. Packets that arrive meanwhile wait. Neither program takes any part, so they may come
// from different releases.
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

enum phase { OLD, COPYING, NEW };

enum {
    MAX_SPANS = 4096,
    LINE = 64, // bytes; each register starts on a cache line, and is copied in whole lines
    MAX_LOOPS = 1 << 23,
    // Time for packets that are past the gate to leave the old program. Each needs about 1 us.
    SETTLE_NS = 200 * 1000,
};

struct span {
    __u32 source, target, lines;
};

// The process maps this, and racksched.switches.xdp.handover has the same layout.
struct {
    __u8 owner[32]; // a digest of the rack's name, by which a gate that was left behind is known
    __u32 phase, span_count;
    struct span spans[MAX_SPANS];
} plan;

// The sizes of the two memories. The process sets them before loading, so that the verifier knows.
const volatile struct { __u32 source, target; } sizes = {LINE, LINE};

// The process puts each program's own memory in place of these.
struct memory {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __uint(key_size, sizeof(__u32));
    __uint(value_size, LINE);
} source SEC(".maps"), target SEC(".maps");

// The two programs, by phase.
struct {
    __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
    __uint(max_entries, NEW + 1);
    __type(key, __u32);
    __type(value, __u32);
} programs SEC(".maps");

static __always_inline __u32 current_phase(void) { return *(volatile __u32 *)&plan.phase; }

static long is_open(__u64 round, void *unused) { return current_phase() != COPYING; }

SEC("xdp") int p4_gate(struct xdp_md *context) {
    bpf_loop(MAX_LOOPS, is_open, 0, 0);
    // An atomic read, so that on a weakly ordered processor the copy is seen before it is used.
    bpf_tail_call(context, &programs, __sync_val_compare_and_swap(&plan.phase, NEW, NEW));
    return XDP_PASS; // the process has died; the host at least stays reachable
}

static long has_passed(__u64 round, void *deadline) {
    return bpf_ktime_get_ns() >= *(__u64 *)deadline;
}

struct copying {
    const struct span *span;
    __u8 *source, *target;
};

static long copy_line(__u64 line, void *argument) {
    struct copying *copying = argument;
    __u64 from = copying->span->source + (__u64)(__u32)line * LINE;
    __u64 to = copying->span->target + (__u64)(__u32)line * LINE;
    if (from > sizes.source - LINE || to > sizes.target - LINE)
        return 1;
#pragma unroll
    for (int word = 0; word < LINE / 8; word++)
        ((__u64 *)(copying->target + to))[word] = ((__u64 *)(copying->source + from))[word];
    return 0;
}

// A global function, so that the verifier checks its loop once.
__noinline int copy_span(__u32 number) {
    __u32 first = 0;
    struct copying copying = {
        .span = &plan.spans[number % MAX_SPANS],
        .source = bpf_map_lookup_elem(&source, &first),
        .target = bpf_map_lookup_elem(&target, &first),
    };
    if (copying.source && copying.target)
        bpf_loop(copying.span->lines, copy_line, &copying, 0);
    return 0;
}

static long copy_next_span(__u64 number, void *unused) { return copy_span(number) != 0; }

// Runs with bottom halves off, so no packet can wait for it on its own CPU.
SEC("xdp") int p4_copy(struct xdp_md *context) {
    __sync_lock_test_and_set(&plan.phase, COPYING);
    __u64 deadline = bpf_ktime_get_ns() + SETTLE_NS;
    bpf_loop(MAX_LOOPS, has_passed, &deadline, 0);
    bpf_loop(plan.span_count, copy_next_span, 0, 0);
    __sync_lock_test_and_set(&plan.phase, NEW);
    return XDP_DROP;
}

char LICENSE[] SEC("license") = "Apache-2.0";
