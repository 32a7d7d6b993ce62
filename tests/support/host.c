// Runs a compiled program in this process, so that the C back end is tested with no root.
#include "shortcuts.h"

static u32 (*draw)(void);

// Each packet is on another CPU than the last, so that their copies have to add up.
static u32 cpu;

P4_INLINE u32 p4_cpu(void) { return cpu; }
P4_INLINE u32 p4_random(u64 *seed) { return draw(); }
P4_INLINE u64 p4_clock_us(void) { return 0; }
P4_INLINE void p4_unlock(u32 *lock) { *lock = 0; }
P4_INLINE int p4_peek_holds(const u32 *lock) { return !*lock; }

// There is one thread, so a lock that is taken would be a deadlock in the kernel.
P4_INLINE void p4_lock(u32 *lock) {
    if (*lock)
        __builtin_trap();
    *lock = 1;
}

// Gives the egress port or -1. The headers go to `out`, and `sizes` gets emitted and consumed.
long process(struct state *state, u8 *frame, u32 length, u32 port, u8 *out, u32 *sizes,
             u32 (*random)(void)) {
    draw = random;
    cpu = (cpu + 1) % state->cpus_in_use;
    struct p4_context context = {frame, frame + length};
    long egress = p4_shortcut(state, &context, port);
    if (egress != P4_NO_SHORTCUT)
        return egress;
    struct packet packet;
    // What the last packet left behind must not matter.
    __builtin_memset(&packet, 0xa5, sizeof packet);
    packet.port = port;
    packet.length = length;
    if (!p4_process(&packet, state, frame, frame + length))
        return -1;
    sizes[0] = p4_emitted(&packet);
    sizes[1] = packet.consumed;
    return p4_emit(&packet, out, out + sizes[0]) ? (long)packet.egress : -1;
}
