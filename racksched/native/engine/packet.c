#include "engine/packet.h"

#include <math.h>
#include <string.h>

bool rs_packet_parse(rs_packet *packet, const uint8_t *data, size_t size) {
    if (size < RS_HEADER_SIZE || size > RS_HEADER_SIZE + RS_PACKET_PAYLOAD)
        return false;
    rs_header header;
    memcpy(&header, data, sizeof header);
    header = rs_swapped(header);
    packet->header = header;
    packet->payload = data + RS_HEADER_SIZE;
    packet->size = size - RS_HEADER_SIZE;
    return header.version == RS_VERSION && header.type >= RS_FIRST && header.type <= RS_HAND_BACK &&
           header.packet_index < header.packet_count && header.packet_count <= RS_MAX_PACKETS &&
           header.step_index < header.step_count;
}

uint16_t rs_encode_deadline(double seconds) {
    uint64_t digits = (uint64_t)ceil(fmin(fmax(seconds, 0), RS_LONGEST_DEADLINE) * 1e6);
    unsigned shift = 0;
    while (digits >> RS_DEADLINE_DIGITS) {
        digits = (digits + 1) / 2;
        shift++;
    }
    return (uint16_t)(RS_DEADLINE_STATED | shift << RS_DEADLINE_DIGITS | digits);
}

double rs_time_left(const rs_header *header) {
    // A server that knows no deadlines writes its own load over one when it hands a request back.
    bool overwritten = header->type == RS_HAND_BACK && !(header->flags & RS_FLAG_DEADLINE);
    if (overwritten || header->load < RS_DEADLINE_STATED)
        return INFINITY;
    uint64_t digits = header->load % (1U << RS_DEADLINE_DIGITS);
    unsigned shift = (unsigned)(header->load - RS_DEADLINE_STATED) >> RS_DEADLINE_DIGITS;
    return (double)(digits << shift) / 1e6;
}

double rs_named_work(const uint8_t *payload, size_t size) {
    uint64_t nanoseconds = 0;
    for (size_t i = 0; i < size && i < sizeof nanoseconds; i++)
        nanoseconds = nanoseconds << 8 | payload[i];
    return fmin((double)nanoseconds / 1e9, RS_LONGEST_WORK);
}
