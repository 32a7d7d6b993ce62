// Runs the compiled program at an interface's XDP hook.
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "shortcuts.h"

enum {
    PORTS = 512,
    GROUP = 1 << 16, // an egress is a port, or a group times this, plus 1 to include the sender
    INTERFACES = 1 << 16,
    MAX_COPY = 2048,
    // With as many tries in each round as bpf_loop allows: some seconds in all.
    LOCK_ROUNDS = 64,
    LOCK_TRIES = 1 << 23,
};

// The switch's process maps this, and racksched.switches.xdp.program has the same layout.
struct {
    u32 first_interface, cpu_port, group;
    u32 interface_of_port[PORTS];
    u16 port_of_interface[INTERFACES];
    struct state state;
} shared;

// A packet's variables would not fit the stack's 512 bytes.
struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, u32);
    __type(value, struct packet);
} packets SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, 1 << 20);
} to_cpu SEC(".maps");

// The one multicast group, by port.
struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
    __uint(max_entries, PORTS);
    __type(key, u32);
    __type(value, u32);
} members SEC(".maps");

struct copy {
    u32 length;
    u8 bytes[MAX_COPY];
};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, u32);
    __type(value, struct copy);
} copies SEC(".maps");

P4_INLINE u32 p4_random(void) { return bpf_get_prandom_u32(); }

static long try_lock(u64 round, void *context) {
    (void)round;
    u32 *lock = &shared.state.lock;
    return *(int *)context = !P4_LINK(*lock) && !__sync_lock_test_and_set(lock, 1);
}

// Not bpf_spin_lock, under which a program may call no helper. The holder cannot be preempted,
// so a wait is short unless a hypervisor has stopped its CPU.
__noinline int wait_for_lock(void) {
    int taken = 0;
    for (int round = 0; round < LOCK_ROUNDS && !taken; round++)
        bpf_loop(LOCK_TRIES, try_lock, &taken, 0);
    return taken;
}

#ifdef WITHOUT_LOCK // so that a test can show what the lock prevents
P4_INLINE int p4_lock(u32 *lock) { return lock != 0; }
#else
P4_INLINE int p4_lock(u32 *lock) {
    return P4_LIKELY(!__sync_lock_test_and_set(lock, 1)) || wait_for_lock();
}
#endif

P4_INLINE void p4_unlock(u32 *lock) {
#ifdef STORES_ARE_ORDERED
    __asm__ volatile("" ::: "memory");
    *(volatile u32 *)lock = 0;
#else
    __sync_lock_test_and_set(lock, 0);
#endif
}

P4_INLINE u8 *start_of(const struct xdp_md *context) { return (u8 *)(long)context->data; }
P4_INLINE u8 *end_of(const struct xdp_md *context) { return (u8 *)(long)context->data_end; }

// For headers that outgrow the room before the frame: moves the frame towards its end.
__noinline int grow_at_end(struct xdp_md *context, u32 bytes) {
    u32 first = 0;
    struct copy *copy = bpf_map_lookup_elem(&copies, &first);
    u64 length = end_of(context) - start_of(context);
    P4_OPAQUE(length);
    if (!copy || length < 1 || length > MAX_COPY)
        return 0;
    return !bpf_xdp_load_bytes(context, 0, copy->bytes, length) &&
           !bpf_xdp_adjust_tail(context, (int)bytes) &&
           !bpf_xdp_store_bytes(context, bytes, copy->bytes, length);
}

// The egress, or -1 for a drop.
P4_INLINE long run_program(struct xdp_md *context, u32 port) {
    long egress = p4_shortcut(&shared.state, start_of(context), end_of(context), port);
    if (egress != P4_NO_SHORTCUT)
        return egress;
    u32 first = 0;
    struct packet *p = bpf_map_lookup_elem(&packets, &first);
    if (!p)
        return -1;
    p->port = port;
    p->length = end_of(context) - start_of(context);
    if (!p4_process(p, &shared.state, start_of(context), end_of(context)))
        return -1;
    int shrinks = (int)(p->consumed - p4_emitted(p));
    if (shrinks && bpf_xdp_adjust_head(context, shrinks) && !grow_at_end(context, -shrinks))
        return -1;
    return p4_emit(p, start_of(context), end_of(context)) ? (long)p->egress : -1;
}

static int send_to_cpu(struct xdp_md *context) {
    u64 length = end_of(context) - start_of(context);
    P4_OPAQUE(length);
    if (length < 1 || length > MAX_COPY)
        return XDP_DROP;
    struct copy *frame = bpf_ringbuf_reserve(&to_cpu, sizeof *frame, 0);
    if (!frame)
        return XDP_DROP;
    frame->length = length;
    bpf_xdp_load_bytes(context, 0, frame->bytes, length);
    bpf_ringbuf_submit(frame, 0);
    return XDP_DROP;
}

// A frame that the switch's process injects has its port in front, and gets its egress there.
P4_INLINE u32 *injected_port(const struct xdp_md *context) {
    u32 *port = (u32 *)(long)context->data_meta;
    return (u8 *)(port + 1) <= start_of(context) ? port : 0;
}

SEC("xdp") int p4_switch(struct xdp_md *context) {
    u32 *injected = injected_port(context);
    u32 interface = (context->ingress_ifindex - shared.first_interface) % INTERFACES;
    long egress = run_program(context, injected ? *injected : shared.port_of_interface[interface]);
    if (egress < 0)
        return XDP_DROP;
    if ((injected = injected_port(context))) {
        *injected = egress;
        return XDP_TX;
    }
    if (egress >= GROUP) {
        u64 flags = BPF_F_BROADCAST | (egress & 1 ? 0 : BPF_F_EXCLUDE_INGRESS);
        if ((u64)egress / GROUP != shared.group)
            return XDP_DROP;
        return (int)bpf_redirect_map(&members, 0, flags);
    }
    if (egress == shared.cpu_port)
        return send_to_cpu(context);
    u32 target = shared.interface_of_port[(u64)egress % PORTS];
    return target ? (int)bpf_redirect(target, 0) : XDP_DROP;
}

char LICENSE[] SEC("license") = "Apache-2.0";
