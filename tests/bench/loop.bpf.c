// Gives a scheduler a new request, and then the reply of the server that it chose, by turns. A
// repeated run would otherwise see the packet as the last run left it.
//
// SCHEDULER is the file that has `run_program`. A request's ID is an ID_TYPE at ID_AT. Where
// STAMP_AT and LOAD_AT are given, a reply reports its request's stamp, as an idle server does.
// Where CLIENT_PORT_AT is, the port changes each time that a 16-bit ID comes round.
#include SCHEDULER

enum { WORDS = 10, EGRESSES = 512, SIDES = 2, LAP = 1 << 12, LAPS = 256 };

struct sample {
    __u64 port, words[WORDS];
};

// tests.bench.loops has the same layout.
struct {
    __u64 times[SIDES][LAPS]; // at which each CPU began each lap
    struct sample request, replies[EGRESSES];
} loop SEC(".data");

// The frame lasts from one run to the next and belongs to one CPU, so the loop's state is its tail.
struct looped {
    __u64 words[WORDS];
    __u32 side, is_idle, turn, forwarded, egress, stamp;
};

SEC("xdp") int send_one(struct xdp_md *context) {
    struct looped *frame = (void *)(long)context->data;
    if ((void *)(frame + 1) > (void *)(long)context->data_end)
        return XDP_DROP;
    __u32 turn = frame->turn++, side = frame->side % SIDES, is_reply = turn & 1;
    if (turn % LAP == 0)
        loop.times[side][turn / LAP % LAPS] = bpf_ktime_get_ns();
    struct sample *sample = is_reply ? &loop.replies[frame->egress % EGRESSES] : &loop.request;
#pragma unroll
    for (int word = 0; word < WORDS; word++)
        frame->words[word] = sample->words[word];
    *(ID_TYPE *)((char *)frame + ID_AT) = turn / 2 * SIDES + side;
#ifdef CLIENT_PORT_AT
    // The server's port follows the client's in a request, and comes before it in a reply.
    *(__u16 *)((char *)frame + (is_reply ? CLIENT_PORT_AT + 2 : CLIENT_PORT_AT)) =
        turn >> 16 | 0x80;
#endif
#ifdef STAMP_AT
    if (is_reply)
        *(__u16 *)((char *)frame + LOAD_AT) = __builtin_bswap16(-frame->stamp);
#endif
    if (frame->is_idle)
        return XDP_DROP;
    long egress = run_program(context, sample->port);
    frame = (void *)(long)context->data;
    if ((void *)(frame + 1) > (void *)(long)context->data_end)
        return XDP_DROP;
    frame->egress = egress;
    frame->forwarded += egress >= 0;
#ifdef STAMP_AT
    frame->stamp = __builtin_bswap16(*(__u16 *)((char *)frame + STAMP_AT));
#endif
    return XDP_DROP;
}
