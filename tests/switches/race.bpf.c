// Run on two CPUs at once, this sends each request's two packets at the same moment, one from
// each. Whichever finishes second compares their servers, and next sends the reply.
#include "switch.bpf.c"

enum { FRAME = 80, TYPE_AT = 43, REQUEST_AT = 54, FIRST = 1, LATER = 2, RING = 1 << 12 };

struct {
    u64 requests, splits, together, tickets;
    u32 client_port, server_port;
    u8 request[FRAME], reply[FRAME];
    u32 replying[2], chosen[RING], arrived[RING];
} race SEC(".data");

static long wait_for_partner(u64 round, void *arrived) {
    (void)round;
    return P4_LINK(race.arrived[*(u32 *)arrived % RING]) != 1;
}

SEC("xdp") int send_one(struct xdp_md *context) {
    u8 *frame = start_of(context);
    if (frame + FRAME > end_of(context))
        return XDP_DROP;
    u32 *replying = &race.replying[frame[FRAME - 1] & 1], request = *replying,
        port = race.server_port;
    if (request) {
        p4_copy(frame, race.reply, FRAME - 1);
    } else {
        u64 ticket = __sync_fetch_and_add(&race.tickets, 1);
        request = ticket / 2 + 1;
        port = race.client_port;
        p4_copy(frame, race.request, FRAME - 1);
        frame[TYPE_AT] = ticket & 1 ? LATER : FIRST;
    }
    p4_store(frame + REQUEST_AT, 4, request);
    u32 place = request % RING;
    if (!*replying && __sync_fetch_and_add(&race.arrived[place], 1) == 0 &&
        bpf_loop(2000, wait_for_partner, &place, 0) < 2000)
        __sync_fetch_and_add(&race.together, 1);
    u32 egress = run_program(context, port) + 2;
    if (*replying) {
        *replying = 0;
        return XDP_DROP;
    }
    u32 other = __sync_lock_test_and_set(&race.chosen[request % RING], egress);
    if (other) {
        race.chosen[request % RING] = race.arrived[request % RING] = 0;
        *replying = request;
        __sync_fetch_and_add(&race.requests, 1);
        __sync_fetch_and_add(&race.splits, other != egress);
    }
    return XDP_DROP;
}
