// Runs the compiled P4 program at an interface's XDP hook, and carries out what it decides.
//
// The program deals in port numbers. This file turns interfaces into ports and back, and gives the
// CPU port and the kernel port their meanings. It must load on Linux 6.1 and later.
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "cores.h"
#include "shortcuts.h"

enum {
    PORTS = 512,
    GROUP = 1 << 16, // an egress is a port, or a group times this, plus 1 to include the sender
    INTERFACES = 1 << 16,
    MAX_FRAME = 4096,  // that can be copied whole
    MAX_TO_CPU = 2048, // the longest frame from an interface that the CPU port takes
    LABEL_SIZE = 1 << 18,
};

// The switch's process maps this, and racksched.switches.xdp.program has the same layout.
struct {
    // Says where the registers lie, for whichever process and release takes this program over.
    // It must stay first.
    u8 label[LABEL_SIZE];
    u64 arp_asker; // the MAC address from which the process asks for the hosts', or 0
    u32 cpu_port, kernel_port, group, unfinished_checksums;
    u32 interface_of_port[PORTS];
    u16 port_of_interface[INTERFACES]; // by the index's low bits
    // What became of the last frame that the process injected. Its length is 0 after a drop.
    struct {
        u32 egress, length;
        u8 bytes[MAX_FRAME];
    } injected;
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

struct cpu_frame {
    u32 length;
    u8 bytes[MAX_TO_CPU];
};

// Room for a frame, and for the zeros that round it up to whole words.
struct copy {
    u8 bytes[MAX_FRAME + 8];
};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, u32);
    __type(value, struct copy);
} copies SEC(".maps");

P4_INLINE u8 *start_of(const struct xdp_md *context) { return (u8 *)(long)context->data; }
P4_INLINE u8 *end_of(const struct xdp_md *context) { return (u8 *)(long)context->data_end; }

// `length` if it is from 1 to `most`, which is a power of two, and otherwise 0. A copy's length
// must provably not be 0, and before Linux 6.8 the verifier learns that only from arithmetic.
P4_INLINE u64 copyable(u64 length, u64 most) {
    P4_OPAQUE(length);
    u64 last = length - 1;
    if (last >= most)
        return 0;
    P4_OPAQUE(last);
    return (last & (most - 1)) + 1;
}

P4_INLINE struct copy *scratch_copy(void) {
    u32 first = 0;
    return bpf_map_lookup_elem(&copies, &first);
}

#include "offload.h"

// For headers that outgrow the room before the frame: moves the frame towards its end.
__noinline int grow_at_end(struct xdp_md *context, u32 bytes) {
    struct copy *copy = scratch_copy();
    u64 length = copyable(end_of(context) - start_of(context), MAX_FRAME);
    if (!copy || !length)
        return 0;
    return !bpf_xdp_load_bytes(context, 0, copy->bytes, length) &&
           !bpf_xdp_adjust_tail(context, (int)bytes) &&
           !bpf_xdp_store_bytes(context, bytes, copy->bytes, length);
}

// For a packet that has no shortcut. In a function of its own, it takes none of their stack.
__noinline long run_whole_program(struct xdp_md *context, u32 port) {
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

// The egress, or -1 for a drop.
P4_INLINE long run_program(struct xdp_md *context, u32 port) {
    long egress = p4_shortcut(&shared.state, context, port);
    return egress == P4_NO_SHORTCUT ? run_whole_program(context, port) : egress;
}

// Hands a copy of the frame to the switch's process.
__noinline int send_to_cpu(struct xdp_md *context) {
    u64 length = copyable(end_of(context) - start_of(context), MAX_TO_CPU);
    if (!length)
        return XDP_DROP;
    struct cpu_frame *frame = bpf_ringbuf_reserve(&to_cpu, sizeof *frame, 0);
    if (!frame)
        return XDP_DROP;
    frame->length = length;
    bpf_xdp_load_bytes(context, 0, frame->bytes, length);
    bpf_ringbuf_submit(frame, 0);
    return XDP_DROP;
}

// Leaves an injected frame, as the program rewrote it, where the switch's process will look.
__noinline int return_to_process(struct xdp_md *context, u32 egress) {
    u64 length = copyable(end_of(context) - start_of(context), MAX_FRAME);
    if (length && !bpf_xdp_load_bytes(context, 0, shared.injected.bytes, length)) {
        shared.injected.egress = egress;
        shared.injected.length = length;
    }
    return XDP_DROP;
}

// A frame that the switch's process injects has its ingress port in front, as metadata.
P4_INLINE u32 *injected_port(const struct xdp_md *context) {
    u32 *port = (u32 *)(long)context->data_meta;
    return (u8 *)(port + 1) <= start_of(context) ? port : 0;
}

// Whether this answers one of the ARP probes by which the process learns the hosts' MAC addresses.
__noinline int answers_our_probe(struct xdp_md *context) {
    enum { ETHERTYPE_ARP = 0x0806, ARP_TARGET_ADDRESS_AT = 38 };
    u8 *frame = start_of(context);
    return frame + ARP_TARGET_ADDRESS_AT + 4 <= end_of(context) &&
           p4_load(frame + ETHERTYPE_AT, 2) == ETHERTYPE_ARP &&
           p4_load(frame, 8) >> 16 == shared.arp_asker &&
           p4_load(frame + ARP_TARGET_ADDRESS_AT, 4) == 0;
}

// The verdict that sends a frame to a port or a multicast group.
P4_INLINE int send_to(struct xdp_md *context, u64 egress) {
    if (egress >= GROUP) {
        u64 flags = BPF_F_BROADCAST | (egress & 1 ? 0 : BPF_F_EXCLUDE_INGRESS);
        if (egress / GROUP != shared.group)
            return XDP_DROP;
        return (int)bpf_redirect_map(&members, 0, flags);
    }
    if (egress == shared.cpu_port)
        return send_to_cpu(context);
    u32 target = shared.interface_of_port[egress % PORTS];
    // Every driver with XDP can send a frame back the way it came, but not all take a redirect.
    if (target == context->ingress_ifindex)
        return XDP_TX;
    return target ? (int)bpf_redirect(target, 0) : XDP_DROP;
}

SEC("xdp") int p4_switch(struct xdp_md *context) {
    if (P4_LINK(shared.arp_asker) && answers_our_probe(context))
        return XDP_PASS;
    // Starting from a loaded value, and not from 0, makes both ways alike to the verifier, which
    // then walks the program once.
    int unfinished = P4_LINK(shared.unfinished_checksums);
    if (P4_LINK(shared.unfinished_checksums))
        unfinished = is_unfinished(context);
    u32 *injected = injected_port(context);
    u32 interface = context->ingress_ifindex % INTERFACES;
    long egress = run_program(context, injected ? *injected : shared.port_of_interface[interface]);
    if (egress < 0)
        return XDP_DROP;
    if (injected_port(context))
        return return_to_process(context, egress);
    if (egress == shared.kernel_port)
        return XDP_PASS;
    if (unfinished)
        mend_checksum(context, shared.unfinished_checksums);
    return send_to(context, egress);
}

char LICENSE[] SEC("license") = "Apache-2.0";
