// Keeps TCP and UDP checksums right on virtual links.
//
// A sender on a veth or a virtio_net may leave its checksum for a card to finish. The field then
// holds only the sum of the pseudo-header, and XDP is not told so. A P4 program that adjusts such a
// field as if it were whole spoils it, so switch.bpf.c looks at each frame before the program
// runs, and mends the field afterwards. This covers untagged IPv4 with no options.
#ifndef OFFLOAD_H
#define OFFLOAD_H

// What becomes of an unfinished checksum when a frame is forwarded. The attach mode decides.
enum unfinished_checksums {
    CHECKSUMS_ARE_WHOLE, // a physical link, where there are none
    KERNEL_FORGETS,      // driver mode: the frame leaves as plain bytes, so we must finish it
    KERNEL_REMEMBERS,    // generic mode: the kernel finishes it later, from the pseudo-header's sum
};

enum {
    ETHERTYPE_AT = 12,
    ETHERTYPE_IPV4 = 0x0800,
    IP_AT = 14,
    PLAIN_IP_START = 0x45, // version 4, with a header of five words
    IP_LENGTH_AT = IP_AT + 2,
    IP_FRAGMENT_AT = IP_AT + 6,
    IP_FRAGMENT_MASK = 0x3fff,
    IP_PROTOCOL_AT = IP_AT + 9,
    IP_SOURCE_AT = IP_AT + 12,
    IP_DESTINATION_AT = IP_AT + 16,
    IP_HEADER_SIZE = 20,
    SEGMENT_AT = IP_AT + IP_HEADER_SIZE,
    PROTOCOL_TCP = 6,
    PROTOCOL_UDP = 17,
    TCP_CHECKSUM_AT = SEGMENT_AT + 16,
    UDP_CHECKSUM_AT = SEGMENT_AT + 6,
    ALL_ONES = 0xffff,
};

// The frame's TCP or UDP checksum field, or null. Also gives the sum of its pseudo-header.
P4_INLINE u8 *checksum_field(struct xdp_md *context, u64 *pseudo_sum) {
    u8 *frame = start_of(context), *end = end_of(context);
    if (frame + UDP_CHECKSUM_AT + 2 > end || p4_load(frame + ETHERTYPE_AT, 2) != ETHERTYPE_IPV4 ||
        frame[IP_AT] != PLAIN_IP_START || p4_load(frame + IP_FRAGMENT_AT, 2) & IP_FRAGMENT_MASK)
        return 0;
    u8 protocol = frame[IP_PROTOCOL_AT];
    u16 segment_size = p4_load(frame + IP_LENGTH_AT, 2) - IP_HEADER_SIZE;
    *pseudo_sum = p4_fold16(p4_load(frame + IP_SOURCE_AT, 4) +
                            p4_load(frame + IP_DESTINATION_AT, 4) + protocol + segment_size);
    if (protocol == PROTOCOL_UDP)
        return frame + UDP_CHECKSUM_AT;
    if (protocol == PROTOCOL_TCP && frame + TCP_CHECKSUM_AT + 2 <= end)
        return frame + TCP_CHECKSUM_AT;
    return 0;
}

// The ones' complement sum of the TCP or UDP header and its data, or -1 if they are too long.
__noinline int sum_segment(struct xdp_md *context) {
    u8 *frame = start_of(context);
    if (frame + SEGMENT_AT > end_of(context))
        return -1;
    u64 size = p4_load(frame + IP_LENGTH_AT, 2) - IP_HEADER_SIZE;
    struct copy *copy = scratch_copy();
    if (!copy || !(size = copyable(size, MAX_FRAME)))
        return -1;
    if (bpf_xdp_load_bytes(context, SEGMENT_AT, copy->bytes, size))
        return -1;
    for (int pad = 0; pad < 3; pad++)
        copy->bytes[size + pad] = 0;
    // The sum is the same in either byte order, so the words are added as they lie in memory.
    u64 sum = 0;
    u32 words = (size + 3) / 4;
    P4_OPAQUE(words);
    P4_ROLLED
    for (u32 word = 0; word < MAX_FRAME / 4 && word < words; word++)
        sum += ((p4_bytes4 *)copy->bytes)[word];
    return P4_NETWORK(16, (u16)p4_fold16(sum));
}

// Whether the sender left the checksum unfinished.
__noinline int is_unfinished(struct xdp_md *context) {
    u64 pseudo_sum = 0;
    u8 *field = checksum_field(context, &pseudo_sum);
    if (!field || p4_load(field, 2) != pseudo_sum)
        return 0;
    // One whole checksum in 65,536 has that value by chance, and only adding it up can tell.
    int sum = sum_segment(context);
    return sum < 0 || p4_fold16(sum + pseudo_sum) != ALL_ONES;
}

// For a frame that arrived unfinished, once the program has rewritten it.
__noinline int mend_checksum(struct xdp_md *context, u32 treatment) {
    u64 pseudo_sum = 0;
    u8 *field = checksum_field(context, &pseudo_sum);
    if (!field)
        return 0;
    p4_store(field, 2, pseudo_sum);
    if (treatment != KERNEL_FORGETS)
        return 0;
    int sum = sum_segment(context);
    if (sum >= 0 && (field = checksum_field(context, &pseudo_sum)))
        p4_store(field, 2, sum == ALL_ONES ? ALL_ONES : ~sum); // to UDP, 0 means "no checksum"
    return 0;
}

#endif
