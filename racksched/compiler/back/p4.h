// What generated programs are written in. It builds for BPF and for the host, and needs no libc.
#ifndef P4_H
#define P4_H

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define P4_INLINE static inline __attribute__((always_inline, unused))
#define P4_OUT_OF_LINE static __attribute__((noinline))
#define P4_LIKELY(condition) __builtin_expect(!!(condition), 1)
#define P4_UNUSED __attribute__((unused))
#define P4_LOCAL P4_UNUSED u64
#define P4_ALIGNED(bytes) __attribute__((aligned(bytes)))
#define P4_LINE P4_ALIGNED(64) // on cache lines of its own
// Leaves an unchanged value alone, so that other cores can go on reading their copies of its line.
#define P4_UPDATE(place, value)                                                                    \
    do {                                                                                           \
        u64 p4_new = (value);                                                                      \
        if (P4_LINK(place) != p4_new)                                                              \
            (place) = p4_new;                                                                      \
    } while (0)
// The control plane changes a table by single stores, so each link is read exactly once.
#define P4_LINK(place) (*(const volatile __typeof__(place) *)&(place))

#ifdef __bpf__
// Keeps the check that follows, which the verifier needs even where the compiler does not.
// It is not volatile, since no load could then be kept across it.
#define P4_OPAQUE(value) __asm__("" : "+r"(value))
// The kernel allows unaligned access, but clang would go byte by byte if it knew of it.
#define P4_ANYWHERE __attribute__((may_alias))
#define P4_GLOBAL __attribute__((noinline))
#define P4_CONTEXT struct xdp_md
#else
// Outside the kernel, this stands for XDP's description of a frame.
struct p4_context {
    u8 *data, *data_end;
};
#define P4_CONTEXT struct p4_context
#define P4_GLOBAL P4_INLINE
#define P4_OPAQUE(value) (void)(value)
#define P4_ANYWHERE __attribute__((may_alias, aligned(1)))
#endif

// The verifier checks a global function once, and an inlined one on every path that leads to it.
#define P4_APART(control)                                                                          \
    P4_GLOBAL int p4_apart_##control(struct packet *p, struct state *s) {                          \
        if (p && s)                                                                                \
            control(p, s);                                                                         \
        return 0;                                                                                  \
    }

#define P4_START(context) ((u8 *)(long)(context)->data)
#define P4_END(context) ((u8 *)(long)(context)->data_end)

// The same for a kind of packet's function. A global function cannot be given a pointer into the
// frame, so this one finds the frame again, and shows that it has `reach` bytes. It must seem to
// use `port`, or clang would leave whatever it liked in that argument, such as a pointer.
#define P4_KIND_APART(wrapper, function, inner, reach)                                             \
    P4_GLOBAL long wrapper(P4_CONTEXT *context, struct state *s, u64 port) {                       \
        __asm__ volatile("" : : "r"(port));                                                        \
        u8 *frame = P4_START(context), *end = P4_END(context);                                     \
        if (!s || frame + (reach) > end)                                                           \
            return P4_NO_SHORTCUT;                                                                 \
        return function(s, frame, frame + (inner), end - frame, port);                             \
    }

typedef u16 P4_ANYWHERE p4_bytes2;
typedef u32 P4_ANYWHERE p4_bytes4;
typedef u64 P4_ANYWHERE p4_bytes8;

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define P4_NETWORK(bits, value) __builtin_bswap##bits(value)
#else
#define P4_NETWORK(bits, value) (value)
#endif

// Whatever includes the program defines these.

// The number of the CPU, on which nothing else may run the program until this packet is done.
P4_INLINE u32 p4_cpu(void);
// 32 random bits. `seed` belongs to this CPU, and starts at a random value.
P4_INLINE u32 p4_random(u64 *seed);
// Microseconds since any fixed moment.
P4_INLINE u64 p4_clock_us(void);
P4_INLINE void p4_lock(u32 *lock);
P4_INLINE void p4_unlock(u32 *lock);
// Whether the lock is free, as seen after every earlier load. It is always safe to say no.
P4_INLINE int p4_peek_holds(const u32 *lock);

// An index that is known to be below `size`, a power of two, in a form that proves it.
P4_INLINE u64 p4_within(u64 index, u64 size) {
    P4_OPAQUE(index);
    return index & (size - 1);
}

P4_INLINE u64 p4_mask(u64 width) { return width < 64 ? (1ULL << width) - 1 : ~0ULL; }
P4_INLINE u64 p4_shift_left(u64 value, u64 places) { return places < 64 ? value << places : 0; }
P4_INLINE u64 p4_shift_right(u64 value, u64 places) { return places < 64 ? value >> places : 0; }

// Of two values whose top bits are 0. No processor can predict which of two loads is the lesser,
// and BPF has no conditional move, so this does it with a mask.
P4_INLINE u64 p4_lesser(u64 one, u64 other) {
    u64 difference = one - other, is_less = (u64)((long long)difference >> 63);
    P4_OPAQUE(is_less);
    return other + (difference & is_less);
}

// `size` is 1, 2, 4 or 8.
P4_INLINE u64 p4_load(const u8 *at, u32 size) {
    if (size == 8)
        return P4_NETWORK(64, *(const p4_bytes8 *)at);
    if (size == 4)
        return P4_NETWORK(32, *(const p4_bytes4 *)at);
    return size == 2 ? P4_NETWORK(16, *(const p4_bytes2 *)at) : *at;
}

P4_INLINE void p4_store(u8 *at, u32 size, u64 value) {
    if (size == 8)
        *(p4_bytes8 *)at = P4_NETWORK(64, value);
    if (size == 4)
        *(p4_bytes4 *)at = P4_NETWORK(32, (u32)value);
    if (size == 2)
        *(p4_bytes2 *)at = P4_NETWORK(16, (u16)value);
    if (size == 1)
        *at = (u8)value;
}

// Bytes to load for a field that ends `end` bits into its first byte, up to 64.
P4_INLINE u32 p4_span(u32 end) { return end > 32 ? 8 : end > 16 ? 4 : end > 8 ? 2 : 1; }

P4_INLINE u64 p4_get_within(const u8 *header, u32 offset, u32 width) {
    u32 end = offset % 8 + width, size = p4_span(end);
    return p4_load(header + offset / 8, size) >> (8 * size - end) & p4_mask(width);
}

P4_INLINE void p4_set_within(u8 *header, u32 offset, u32 width, u64 value) {
    u32 end = offset % 8 + width, size = p4_span(end), low = 8 * size - end;
    u64 kept = p4_load(header + offset / 8, size) & ~(p4_mask(width) << low);
    p4_store(header + offset / 8, size, kept | value << low);
}

// A field goes in two parts if it has more than 32 bits and does not fill a word.
P4_INLINE u64 p4_get(const u8 *header, u32 offset, u32 width) {
    if (width <= 32 || (width == 64 && offset % 8 == 0))
        return p4_get_within(header, offset, width);
    return p4_get_within(header, offset, width - 32) << 32 |
           p4_get_within(header, offset + width - 32, 32);
}

P4_INLINE void p4_set(u8 *header, u32 offset, u32 width, u64 value) {
    if (width <= 32 || (width == 64 && offset % 8 == 0)) {
        p4_set_within(header, offset, width, value);
    } else {
        p4_set_within(header, offset, width - 32, value >> 32);
        p4_set_within(header, offset + width - 32, 32, (u32)value);
    }
}

// A header is kept as it is on the wire, and a field is a pair of functions.
#define P4_FIELD(name, header, offset, width)                                                      \
    P4_INLINE u64 get_##name(const struct packet *p) {                                             \
        return p4_get((const u8 *)p->header, offset, width);                                       \
    }                                                                                              \
    P4_INLINE void set_##name(struct packet *p, u64 value) {                                       \
        p4_set((u8 *)p->header, offset, width, value);                                             \
    }

#ifdef __clang__
#define P4_UNROLL _Pragma("clang loop unroll(full)")
#define P4_ROLLED _Pragma("clang loop unroll(disable)")
#else
#define P4_UNROLL
#define P4_ROLLED
#endif

P4_INLINE void p4_copy(void *target, const void *source, u32 size) {
    u8 *to = target;
    const u8 *from = source;
    P4_UNROLL
    for (u32 at = 0; at + 8 <= size; at += 8)
        p4_store(to + at, 8, p4_load(from + at, 8));
    if (size & 4)
        p4_store(to + (size & ~7U), 4, p4_load(from + (size & ~7U), 4));
    if (size & 2)
        p4_store(to + (size & ~3U), 2, p4_load(from + (size & ~3U), 2));
    if (size & 1)
        to[size - 1] = from[size - 1];
}

P4_INLINE void p4_clear(u64 *header, u32 size) {
    P4_UNROLL
    for (u32 word = 0; word < (size + 7) / 8; word++)
        header[word] = 0;
}

// Folds a sum below 2 to the 48th into 16 bits, with end-around carry. The product is the fraction
// in sum / 65535, rounded down a little, whose top bits are the remainder, or ones if that is 0.
P4_INLINE u64 p4_fold16(u64 sum) { return sum * 0x0001000100010001ULL >> 48; }

// Of the low `bits` of `data`, most significant byte first.
P4_INLINE u64 p4_crc(u64 value, u64 data, u32 bits, u64 polynomial, u32 width) {
    P4_ROLLED
    for (u32 left = bits; left-- > 0;)
        value = (value << 1 & p4_mask(width)) ^
                polynomial * ((value >> (width - 1) ^ data >> left) & 1);
    return value;
}

P4_INLINE u64 p4_crc_reflected(u64 value, u64 data, u32 bits, u64 polynomial) {
    P4_ROLLED
    for (u32 left = bits; left-- > 0;)
        value = value >> 1 ^ polynomial * ((value ^ data >> (left ^ 7)) & 1);
    return value;
}

#endif
