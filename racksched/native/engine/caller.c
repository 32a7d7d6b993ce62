#include "engine/caller.h"

#include <errno.h>
#include <math.h>

#include "engine/list.h"

int rs_caller_init(rs_caller *caller, uint32_t max_calls) {
    uint32_t buckets = 1;
    while (buckets < max_calls / 16)
        buckets *= 2;
    caller->buckets = calloc(buckets, sizeof(rs_call *));
    caller->mask = buckets - 1;
    caller->random = caller->client->seed | 1;
    caller->timers = (rs_timers){calloc(max_calls + 1UL, sizeof(rs_timer *)), 0};
    caller->budget = RS_BUDGET;
    bool pooled = rs_pool_init(&caller->pieces, sizeof(rs_piece), RS_MAX_BYTES / sizeof(rs_piece));
    return pooled && caller->buckets && caller->timers.heap ? 0 : ENOMEM;
}

void rs_caller_free(rs_caller *caller) {
    free(caller->buckets);
    free(caller->timers.heap);
    rs_pool_free(&caller->pieces);
}

static rs_call **place_of(const rs_caller *caller, const rs_header *header) {
    rs_call **place = &caller->buckets[header->request_id & caller->mask];
    while (*place && ((*place)->header.request_id != header->request_id ||
                      (*place)->header.step_index != header->step_index))
        place = &(*place)->same_bucket;
    return place;
}

static void earn(rs_caller *caller, double retries) {
    caller->budget = fmin(caller->budget + retries, RS_BUDGET);
}

static bool may_retry(rs_caller *caller, double now) {
    earn(caller, (now - caller->budget_at) * RS_EARNED_EACH_SECOND);
    caller->budget_at = now;
    if (caller->budget < 1)
        return !caller->overload_control;
    caller->budget--;
    return true;
}

static double jitter(rs_caller *caller) {
    caller->random = caller->random * 1664525U + 1013904223U;
    return 1 + RS_JITTER * (2.0 * caller->random / UINT32_MAX - 1);
}

static void post(rs_caller *caller, const rs_call *call, rs_header header, double now) {
    if (caller->overload_control)
        header.load = rs_encode_deadline(call->deadline - now);
    size_t start,
        size = rs_piece_span(call->size, header.packet_count, header.packet_index, &start);
    rs_io_send(caller->io, caller->client->socket, caller->settings->services[header.service],
               &header, call->payload + start, size);
}

static void send_piece(rs_caller *caller, const rs_call *call, uint8_t type, unsigned index,
                       double now) {
    rs_header header = call->header;
    header.type = type;
    header.packet_index = (uint16_t)index;
    post(caller, call, header, now);
}

static void wake_after(rs_caller *caller, rs_call *call, double seconds, double now) {
    rs_timers_set(&caller->timers, &call->timer, fmin(now + seconds, call->deadline));
}

static void send_first_copies(rs_caller *caller, rs_call *call, double now) {
    do {
        bool opens = call->packets_sent == 0 && call->header.step_index == 0;
        send_piece(caller, call, opens ? RS_FIRST : RS_LATER, call->packets_sent++, now);
    } while (call->packets_sent < call->header.packet_count && call->packet_gap == 0);
    bool all = call->packets_sent == call->header.packet_count;
    wake_after(caller, call, all ? caller->settings->retry : call->packet_gap, now);
}

bool rs_caller_start(rs_caller *caller, rs_call *call, double now) {
    unsigned count = rs_piece_count(call->size, caller->client->room, call->at_least);
    if (count == 0 || count > RS_MAX_PACKETS)
        return false;
    call->header.version = RS_VERSION;
    call->header.client_id = (uint16_t)caller->client->id;
    call->header.packet_count = (uint16_t)count;
    call->deadline = now + (call->timeout > 0 ? call->timeout : caller->settings->deadline);
    call->back_off = 1;
    *place_of(caller, &call->header) = call;
    earn(caller, RS_EARNED_BY_CALL);
    send_first_copies(caller, call, now);
    return true;
}

static void end(rs_caller *caller, rs_call *call, uint8_t status, double now) {
    *place_of(caller, &call->header) = call->same_bucket;
    rs_timers_clear(&caller->timers, &call->timer);
    rs_message reply = call->reply;
    if (!rs_message_whole(&reply))
        rs_message_clear(&reply, &caller->pieces);
    caller->ended(caller->context, call, status, &reply, now);
    rs_message_clear(&reply, &caller->pieces);
}

bool rs_caller_has(const rs_caller *caller, const rs_header *header) {
    return *place_of(caller, header) != NULL;
}

void rs_caller_cancel_all(rs_caller *caller, double now) {
    while (caller->timers.count) {
        rs_call *call = RS_OWNER(caller->timers.heap[1], rs_call, timer);
        call->deadline = now;
        send_piece(caller, call, RS_RETRY, 0, now);
        end(caller, call, RS_EXPIRED, now);
    }
}

static void resend_missing(rs_caller *caller, const rs_call *call, unsigned first, double now) {
    for (unsigned index = first; index < call->header.packet_count; index++)
        if (!rs_bit(&call->held, index))
            send_piece(caller, call, RS_RETRY, index, now);
}

static void ask_for_rest_of_reply(rs_caller *caller, const rs_call *call, rs_header header,
                                  double now) {
    rs_bits held = rs_message_held(&call->reply);
    for (unsigned first = 0; first < call->reply.count; first += RS_WANTED_WINDOW) {
        header.client_port = (uint16_t)first;
        header.client_address = 0;
        for (unsigned bit = 0; bit < RS_WANTED_WINDOW && first + bit < call->reply.count; bit++)
            header.client_address |= (uint32_t)!rs_bit(&held, first + bit) << bit;
        if (header.client_address)
            post(caller, call, header, now);
    }
}

static void retry(rs_caller *caller, rs_call *call, double now) {
    rs_header header = call->header;
    header.type = RS_RETRY;
    caller->retries++;
    call->prompt_until = now + RS_PROMPT * caller->settings->retry;
    if (call->reply.count && call->selective) {
        header.flags = RS_FLAG_SELECTIVE;
        ask_for_rest_of_reply(caller, call, header, now);
    } else {
        // An older server sends no receipt, so after one unanswered question it gets everything.
        if (call->selective || call->asked || header.packet_count <= RS_FEW_PACKETS)
            resend_missing(caller, call, 1, now);
        header.flags = header.packet_count > 1 ? RS_FLAG_SELECTIVE : 0;
        post(caller, call, header, now);
    }
    if (call->asked && !call->reply.count) { // perhaps another server has the request by now
        call->selective = false;
        call->held = (rs_bits){0};
    }
    call->asked = true;
}

void rs_caller_receive(rs_caller *caller, const rs_packet *packet, double now) {
    const rs_header *header = &packet->header;
    rs_call *call = *place_of(caller, header);
    if (!call || (header->type != RS_REPLY && header->type != RS_REPLY_KEEP) ||
        header->client_id != call->header.client_id ||
        packet->sender.host != caller->settings->services[call->header.service].host)
        return;
    if (header->status == RS_RECEIPT) {
        if (call->asked && packet->size == sizeof call->held) {
            memcpy(&call->held, packet->payload, sizeof call->held);
            call->asked = false;
            call->selective = true;
            resend_missing(caller, call, 0, now);
        }
        return;
    }
    call->selective = header->flags & RS_FLAG_SELECTIVE;
    rs_message_add(&call->reply, &caller->pieces, header->packet_index, header->packet_count,
                   packet->payload, packet->size);
    if (rs_message_whole(&call->reply)) {
        if (header->status == RS_OK || header->status == RS_ERROR)
            earn(caller, RS_EARNED_BY_ANSWER + (now < call->prompt_until));
        end(caller, call, header->status, now);
    }
}

double rs_caller_tick(rs_caller *caller, double now) {
    while (rs_timers_next(&caller->timers) <= now) {
        rs_call *call = RS_OWNER(caller->timers.heap[1], rs_call, timer);
        if (now >= call->deadline) {
            end(caller, call, RS_EXPIRED, now);
        } else if (call->packets_sent < call->header.packet_count) {
            send_first_copies(caller, call, now);
        } else {
            if (may_retry(caller, now))
                retry(caller, call, now);
            call->back_off = fmin(call->back_off * RS_BACK_OFF, RS_MAX_BACK_OFF);
            wake_after(caller, call, caller->settings->retry * call->back_off * jitter(caller),
                       now);
        }
    }
    return rs_timers_next(&caller->timers);
}
