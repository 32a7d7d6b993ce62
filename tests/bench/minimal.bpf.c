// The yardstick: the least that a scheduler in XDP can do. Two choices, one table of requests with
// no second try, and the address rewritten each way. Host 0 is the client.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

enum { FIRST = 1, REPLY = 4, HOSTS = 16, SLOT_BITS = 16 };

struct {
    __u32 servers, anycast;
    struct {
        __u32 interface, address, load;
    } hosts[HOSTS];
    __u64 slots[1 << SLOT_BITS];
} rack;

// Two bytes before the frame, so that its fields are aligned.
struct frame {
    __u16 before;
    __u16 target[3], source[3], protocol;
    struct iphdr ip;
    struct udphdr udp;
    __u8 version, type, unread[6];
    __u16 client, load;
    __u32 request;
};

static __always_inline __u16 amended(__u16 checksum, __u32 from, __u32 to) {
    __u64 sum = (__u64)(checksum ^ 0xffff) + (from ^ 0xffffffff) + to;
    for (int fold = 0; fold < 3; fold++)
        sum = (sum >> 16) + (sum & 0xffff);
    return sum ^ 0xffff;
}

static __always_inline long run_program(struct xdp_md *context, __u32 port) {
    (void)port;
    struct frame *frame = (void *)(long)context->data - 2;
    if ((void *)(frame + 1) > (void *)(long)context->data_end)
        return -1;
    if (frame->protocol != bpf_htons(ETH_P_IP))
        return -1;
    __u64 key = ((__u64)frame->request << 16 | frame->client) * HOSTS;
    __u64 *slot = &rack.slots[key * 0xd6e8feb86659fd93 >> (64 - SLOT_BITS)];
    __u32 host = 0, *address = &frame->ip.saddr, next = rack.anycast;
    if (frame->type == FIRST) {
        __u32 drawn = bpf_get_prandom_u32(), one = (drawn >> 16) % rack.servers;
        __u32 other = (one + 1 + (__u16)drawn % (rack.servers - 1)) % rack.servers;
        one = (one + 1) % HOSTS, other = (other + 1) % HOSTS;
        host = rack.hosts[other].load < rack.hosts[one].load ? other : one;
        __u64 found = __sync_val_compare_and_swap(slot, 0, key + host);
        if (found / HOSTS == key / HOSTS)
            host = found % HOSTS;
        address = &frame->ip.daddr, next = rack.hosts[host].address;
    } else {
        __u32 server = bpf_ntohl(*address) % HOSTS;
        rack.hosts[server].load = bpf_ntohs(frame->load);
        if (frame->type != REPLY)
            return -1;
        __sync_val_compare_and_swap(slot, key + server, 0);
    }
    frame->ip.check = amended(frame->ip.check, *address, next);
    if (frame->udp.check)
        frame->udp.check = amended(frame->udp.check, *address, next) ?: 0xffff;
    *address = next;
    // A host's MAC ends in its address.
    frame->target[1] = rack.hosts[host].address, frame->target[2] = rack.hosts[host].address >> 16;
    return host;
}

SEC("xdp") int p4_switch(struct xdp_md *context) {
    long host = run_program(context, 0);
    return host < 0 ? XDP_DROP : (int)bpf_redirect(rack.hosts[(__u64)host % HOSTS].interface, 0);
}

char LICENSE[] SEC("license") = "Apache-2.0";
