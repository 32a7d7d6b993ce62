// Gives a scheduler a new request and its reply by turns. A repeated run would otherwise see the
// packet as the last run left it. With `idle`, it does only that work of its own.
#include SCHEDULER

enum { WORDS = 10, REQUEST_AT = 54 };

struct {
    __u32 turn, idle, forwarded, unused, ports[2];
    __u64 frames[2][WORDS];
} loop SEC(".data");

SEC("xdp") int send_one(struct xdp_md *context) {
    __u64 *frame = (void *)(long)context->data;
    if ((void *)(frame + WORDS) > (void *)(long)context->data_end)
        return XDP_DROP;
    __u32 turn = loop.turn++;
#pragma unroll
    for (int word = 0; word < WORDS; word++)
        frame[word] = loop.frames[turn & 1][word];
    *(__u32 *)((char *)frame + REQUEST_AT) = __builtin_bswap32(turn / 2);
    if (!loop.idle)
        loop.forwarded += run_program(context, loop.ports[turn & 1]) >= 0;
    return XDP_DROP;
}
