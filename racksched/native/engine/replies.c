#include "engine/replies.h"

#include <math.h>

static uint8_t leaving_flag(const rs_agent *agent) {
    return isinf(agent->leaving_since) ? 0 : RS_FLAG_LEAVING;
}

// Fills in what every report and reply says of its server.
static rs_header with_state(rs_agent *agent, rs_header header, uint8_t type, double now) {
    header.type = type;
    rs_loads_state(&agent->loads, &header, now);
    header.flags |= leaving_flag(agent);
    return header;
}

static void post(rs_agent *agent, const rs_header *header, const uint8_t *payload, size_t size) {
    rs_address to = agent->settings->services[header->service];
    if (header->type == RS_REPLY || header->type == RS_REPLY_KEEP)
        to = (rs_address){agent->settings->one_armed ? to.host : header->client_address,
                          header->client_port};
    rs_io_send(agent->io, agent->server->sockets[header->service], to, header, payload, size);
}

void rs_send_report(rs_agent *agent, const rs_report *report, double now) {
    rs_header header = {.version = RS_VERSION,
                        .service = report->service,
                        .locality = report->locality,
                        .queue = report->queue,
                        .client_id = 1,
                        .packet_count = 1,
                        .step_count = 1};
    header = with_state(agent, header, RS_REPORT, now);
    post(agent, &header, NULL, 0);
}

void rs_send_hand_back(rs_agent *agent, const rs_record *record, const rs_packet *packet,
                       double now) {
    rs_header header = packet->header;
    rs_journal_write(&agent->journal, RS_HANDED_BACK, &header, now);
    if (isinf(rs_time_left(&header)))
        header.load = 0;
    header.flags &= ~(RS_FLAG_SELECTIVE | RS_FLAG_LEAVING);
    header.flags |= (header.load ? RS_FLAG_DEADLINE : 0) | leaving_flag(agent);
    header.type = RS_HAND_BACK;
    header.hand_backs = record->handed_back;
    post(agent, &header, packet->payload, packet->size);
}

// Those from `first` on; or, unless `mask` is 0, those that it names, counting from `first`.
static void send_pieces(rs_agent *agent, const rs_record *record, unsigned first, uint32_t mask,
                        bool idle, double now) {
    rs_header header = with_state(agent, record->header, RS_REPLY_KEEP, now);
    header.status = record->status;
    header.packet_count = record->message.count;
    header.flags |= header.packet_count > 1 ? RS_FLAG_SELECTIVE : 0;
    for (unsigned index = first; index < header.packet_count; index++) {
        if (mask && (index - first >= RS_WANTED_WINDOW || !(mask >> (index - first) & 1)))
            continue;
        header.packet_index = (uint16_t)index;
        if (index + 1 == header.packet_count) {
            header.flags |= idle && isinf(agent->leaving_since) ? RS_FLAG_IDLE : 0;
            if (header.step_count == 1 || rs_cache_all_answered(&agent->cache, &header))
                header.type = RS_REPLY;
        }
        size_t size;
        const uint8_t *piece = rs_message_piece(&record->message, index, &size);
        post(agent, &header, piece, size);
    }
}

void rs_send_answer(rs_agent *agent, rs_record *record, uint8_t status, const uint8_t *payload,
                    size_t size, bool idle, double now) {
    rs_cache *cache = &agent->cache;
    rs_cache_end_job(cache, record);
    rs_message_clear(&record->message, &cache->pieces);
    unsigned count = rs_piece_count(size, agent->server->room, 1);
    if (size > sizeof record->message.short_bytes && count <= RS_MAX_PACKETS)
        rs_cache_make_room(cache, count, record);
    if (count > RS_MAX_PACKETS ||
        (size > sizeof record->message.short_bytes && cache->pieces.available < count)) {
        static const char reason[] = "the reply is too long";
        _Static_assert(sizeof reason - 1 <= sizeof record->message.short_bytes, "needs no piece");
        payload = (const uint8_t *)reason;
        size = sizeof reason - 1;
        status = status == RS_OK ? RS_ERROR : status;
        count = 1;
    }
    for (unsigned index = count; index-- > 0;) {
        size_t start, length = rs_piece_span(size, count, index, &start);
        rs_message_add(&record->message, &cache->pieces, index, count, payload + start, length);
    }
    record->stage = RS_DONE;
    record->status = status;
    rs_journal_write(&agent->journal, RS_ANSWERED, &record->header, now);
    send_pieces(agent, record, 0, 0, idle, now);
}

void rs_send_again(rs_agent *agent, const rs_record *record, const rs_header *repeat,
                   rs_address wanted, double now) {
    if (repeat->type != RS_RETRY) // it may have taken a slot in the switch, which a reply frees
        send_pieces(agent, record, record->message.count - 1U, 0, false, now);
    else if (repeat->packet_index == 0 && repeat->flags & RS_FLAG_SELECTIVE)
        send_pieces(agent, record, wanted.port, wanted.host, false, now);
    else if (repeat->packet_index == 0)
        send_pieces(agent, record, 0, 0, false, now);
}

void rs_send_receipt(rs_agent *agent, const rs_record *record, double now) {
    rs_header header = with_state(agent, record->header, RS_REPLY_KEEP, now);
    header.status = RS_RECEIPT;
    header.packet_index = 0;
    header.packet_count = 1;
    rs_bits held = rs_message_held(&record->message);
    post(agent, &header, held.bytes, sizeof held.bytes);
}
