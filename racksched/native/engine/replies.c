#include "engine/replies.h"

#include <math.h>
#include <stdio.h>

static const rs_wanted EVERY_PACKET = {0};
static const char NO_MEMORY[] = "the server has no memory";
_Static_assert(sizeof NO_MEMORY - 1 <= RS_SHORT_BYTES, "keeping this answer must take no memory");

static uint8_t leaving_flag(const rs_agent *agent) {
    return isinf(agent->leaving_since) ? 0 : RS_FLAG_LEAVING;
}

// Fills in what every report and reply says about its server.
static rs_header with_state(rs_agent *agent, rs_header header, uint8_t type, double now) {
    header.type = type;
    rs_loads_state(&agent->loads, &header, now);
    header.flags |= leaving_flag(agent);
    return header;
}

// Where a request's replies go. In a one-armed rack that is the switch, which passes them on.
static rs_address caller_of(const rs_agent *agent, const rs_header *request) {
    if (agent->settings->one_armed)
        return (rs_address){agent->settings->services[request->service].host, request->client_port};
    return (rs_address){request->client_address, request->client_port};
}

static void send_to(rs_agent *agent, rs_address to, const rs_header *header, const uint8_t *payload,
                    size_t size) {
    rs_io_send(agent->io, agent->server->sockets[header->service], to, header, payload, size);
}

void rs_send_report(rs_agent *agent, const rs_report *report, double now) {
    rs_header header = {.version = RS_VERSION,
                        .service = report->service,
                        .locality = report->locality,
                        .queue = report->queue,
                        .client_id = 1, // the switch takes no packet whose client ID is 0
                        .packet_count = 1,
                        .step_count = 1};
    header = with_state(agent, header, RS_REPORT, now);
    send_to(agent, agent->settings->services[header.service], &header, NULL, 0);
}

void rs_send_hand_back(rs_agent *agent, const rs_record *record, const rs_packet *packet,
                       double now) {
    rs_header header = packet->header;
    rs_journal_write(&agent->journal, RS_HANDED_BACK, &header, now);
    if (isinf(rs_time_left(&header)))
        header.load = 0;
    else
        header.flags |= RS_FLAG_DEADLINE;
    header.flags &= ~(RS_FLAG_SELECTIVE | RS_FLAG_LEAVING);
    header.flags |= leaving_flag(agent);
    header.type = RS_HAND_BACK;
    header.hand_backs = record->handed_back;
    send_to(agent, agent->settings->services[header.service], &header, packet->payload,
            packet->size);
}

void rs_send_receipt(rs_agent *agent, const rs_record *record, double now) {
    rs_header header = with_state(agent, record->header, RS_REPLY_KEEP, now);
    header.status = RS_RECEIPT;
    header.packet_index = 0;
    header.packet_count = 1;
    rs_bits held = rs_message_held(&record->message);
    send_to(agent, caller_of(agent, &record->header), &header, held.bytes, sizeof held.bytes);
}

// Puts an answer in a record. It is kept in one piece, and cut into packets when it is sent.
static void store(rs_agent *agent, rs_record *record, uint8_t status, const void *payload,
                  size_t size) {
    rs_chunks *chunks = &agent->cache.chunks;
    rs_message_clear(&record->message, chunks);
    rs_message_add(&record->message, chunks, 0, 1, payload, size);
    record->status = status;
    record->packets = 1;
    if (!rs_message_whole(&record->message)) {
        rs_message_add(&record->message, chunks, 0, 1, (const uint8_t *)NO_MEMORY,
                       strlen(NO_MEMORY));
        record->status = RS_ERROR;
    }
}

// Cuts an answer into more packets if the path needs that, and never into fewer, so that a caller
// can keep those that it has. An answer that cannot be cut small enough becomes an error.
static void fit_to_path(rs_agent *agent, rs_record *record, double now) {
    size_t size = record->message.size;
    size_t room = rs_path_room(&agent->path, caller_of(agent, &record->header).host, size, now);
    unsigned packets = rs_piece_count(size, room, record->packets);
    if (packets <= RS_MAX_PACKETS) {
        record->packets = (uint8_t)packets;
        return;
    }
    char reason[RS_ALWAYS_FITS];
    (void)snprintf(reason, sizeof reason, RS_TOO_LONG_FOR_PATH, (int)size,
                   (int)room * RS_MAX_PACKETS);
    store(agent, record, RS_ERROR, reason, strlen(reason));
}

void rs_keep_answer(rs_agent *agent, rs_record *record, uint8_t status, const uint8_t *payload,
                    size_t size, double now) {
    rs_cache_end_job(&agent->cache, record);
    store(agent, record, status, payload, size);
    fit_to_path(agent, record, now);
    record->stage = RS_DONE;
    record->execution = ++agent->last_execution;
    rs_cache_keep(&agent->cache, record, now);
    rs_journal_write(&agent->journal, RS_ANSWERED, &record->header, now);
}

static bool is_wanted(rs_wanted wanted, unsigned index) {
    if (!wanted.mask)
        return true;
    return index >= wanted.first && index - wanted.first < RS_WANTED_WINDOW &&
           wanted.mask >> (index - wanted.first) & 1;
}

static void send_packets(rs_agent *agent, const rs_record *record, rs_wanted wanted, bool idle,
                         double now) {
    rs_address caller = caller_of(agent, &record->header);
    rs_header header = with_state(agent, record->header, RS_REPLY_KEEP, now);
    header.status = record->status;
    header.packet_count = record->packets;
    if (record->packets > 1) {
        header.flags |= RS_FLAG_SELECTIVE | RS_FLAG_NUMBERED;
        header.client_port = record->execution;
    }
    rs_reader reader = rs_reader_of(&record->message);
    for (unsigned index = 0; index < record->packets; index++) {
        uint8_t piece[RS_PACKET_PAYLOAD];
        size_t start;
        size_t size = rs_piece_span(record->message.size, record->packets, index, &start);
        rs_reader_take(&reader, piece, size);
        if (!is_wanted(wanted, index))
            continue;
        header.packet_index = (uint16_t)index;
        if (index + 1 == record->packets) {
            if (idle && !leaving_flag(agent))
                header.flags |= RS_FLAG_IDLE;
            // The last packet of the last answer frees the request's entry in the switch.
            if (header.step_count == 1 || rs_cache_all_answered(&agent->cache, &record->header))
                header.type = RS_REPLY;
        }
        send_to(agent, caller, &header, piece, size);
    }
}

void rs_send_answer(rs_agent *agent, const rs_record *record, bool idle, double now) {
    send_packets(agent, record, EVERY_PACKET, idle, now);
}

void rs_send_again(rs_agent *agent, rs_record *record, const rs_header *repeat, rs_wanted wanted,
                   double now) {
    if (repeat->type != RS_RETRY) {
        // A duplicate may have made a new entry in the switch. The last packet frees it.
        rs_wanted last = {.first = record->packets - 1U, .mask = 1};
        send_packets(agent, record, last, false, now);
    } else if (repeat->packet_index == 0) {
        // The answer may have been lost because the MTU has dropped. If it is now cut differently,
        // the packets that the caller holds are of no use.
        uint8_t before = record->packets;
        fit_to_path(agent, record, now);
        send_packets(agent, record, record->packets == before ? wanted : EVERY_PACKET, false, now);
    }
}
