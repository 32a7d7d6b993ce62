#include "engine/answer.h"

static rs_origin origin_of(const rs_header *header) {
    bool numbered = header->flags & RS_FLAG_NUMBERED;
    return (rs_origin){.numbered = numbered,
                       .execution = numbered ? header->client_port : 0,
                       .attempt = header->hand_backs,
                       .status = header->status};
}

// Whether a packet may join those that are held.
static bool belongs(const rs_answer *answer, const rs_packet *packet, rs_origin origin) {
    const rs_message *held = &answer->message;
    const rs_origin *known = &answer->origin;
    if (held->count != packet->header.packet_count || known->status != origin.status ||
        known->numbered != origin.numbered || known->execution != origin.execution ||
        rs_message_contradicts(held, packet->header.packet_index, packet->payload, packet->size))
        return false;
    // A whole reply that is still held waits to be confirmed, which another attempt's packets can
    // do.
    return known->attempt == origin.attempt || rs_message_whole(held);
}

bool rs_answer_take(rs_answer *answer, rs_chunks *chunks, const rs_packet *packet) {
    const rs_header *header = &packet->header;
    // A refusal tells the caller that the request did not run, which would be false.
    if (header->status == RS_OVERLOADED && answer->begun)
        return false;
    rs_origin origin = origin_of(header);
    if (header->packet_count == 1 || !belongs(answer, packet, origin)) {
        answer->torn |= answer->message.held > 0;
        rs_message_clear(&answer->message, chunks);
        answer->origin = origin;
    }
    if (header->packet_count > 1)
        answer->begun = true;
    rs_message_add(&answer->message, chunks, header->packet_index, header->packet_count,
                   packet->payload, packet->size);
    // With no number, a packet that fills a gap may be the start of another execution's reply. So
    // only the last packet ends the call, after those before it had the chance to contradict.
    bool is_last = header->packet_index + 1 == header->packet_count;
    return rs_message_whole(&answer->message) && (origin.numbered || is_last);
}

bool rs_answer_before_retry(rs_answer *answer, rs_chunks *chunks) {
    if (answer->origin.numbered)
        return answer->message.held && !answer->torn;
    if (!rs_message_whole(&answer->message))
        rs_message_clear(&answer->message, chunks);
    return false;
}
