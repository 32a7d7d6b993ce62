#include "engine/caller.h"

#include <errno.h>
#include <math.h>

#include "engine/list.h"

enum { CALLS_IN_A_BUCKET = 16 }; // when the caller is full, which it seldom is
// A linear congruential generator modulo 2^32, with the constants of Numerical Recipes.
static const uint32_t LCG_MULTIPLIER = 1664525, LCG_INCREMENT = 1013904223;

int rs_caller_init(rs_caller *caller, uint32_t max_calls) {
    uint32_t buckets = 1;
    while (buckets < max_calls / CALLS_IN_A_BUCKET)
        buckets *= 2;
    caller->buckets = calloc(buckets, sizeof(rs_call *));
    caller->mask = buckets - 1;
    caller->random = caller->client->seed;
    caller->timers = (rs_timers){.heap = calloc(max_calls + 1UL, sizeof(rs_timer *))};
    caller->path = (rs_path){.probe = caller->client->probe, .most = caller->client->room};
    caller->budget = RS_BUDGET;
    return caller->buckets && caller->timers.heap ? 0 : ENOMEM;
}

void rs_caller_free(rs_caller *caller) {
    free(caller->buckets);
    free(caller->timers.heap);
    rs_chunks_free(&caller->chunks);
}

// Gives the pointer to the call with this ID and step, or to the NULL at the end of its bucket.
static rs_call **place_of(const rs_caller *caller, const rs_header *header) {
    rs_call **place = &caller->buckets[header->request_id & caller->mask];
    while (*place && ((*place)->header.request_id != header->request_id ||
                      (*place)->header.step_index != header->step_index))
        place = &(*place)->same_bucket;
    return place;
}

bool rs_caller_has(const rs_caller *caller, const rs_header *header) {
    return *place_of(caller, header) != NULL;
}

// ---- When to retry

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

// A random factor near 1, so that calls that were lost together are not retried together.
static double jitter(rs_caller *caller) {
    caller->random = caller->random * LCG_MULTIPLIER + LCG_INCREMENT;
    return 1 - RS_JITTER + 2 * RS_JITTER * ldexp(caller->random, -32);
}

static void wake_after(rs_caller *caller, rs_call *call, double seconds, double now) {
    rs_timers_set(&caller->timers, &call->timer, fmin(now + seconds, call->deadline));
}

// ---- Sending

static uint32_t room_for(rs_caller *caller, unsigned service, size_t size, double now) {
    return rs_path_room(&caller->path, caller->settings->services[service].host, size, now);
}

size_t rs_caller_limit(rs_caller *caller, unsigned service, double now) {
    return (size_t)room_for(caller, service, RS_MAX_PAYLOAD, now) * RS_MAX_PACKETS;
}

// Sends the packet of a call's request that `header` describes.
static void send_packet(rs_caller *caller, const rs_call *call, rs_header header, double now) {
    if (caller->overload_control)
        header.load = rs_encode_deadline(call->deadline - now);
    size_t start;
    size_t size = rs_piece_span(call->size, header.packet_count, header.packet_index, &start);
    rs_io_send(caller->io, caller->client->socket, caller->settings->services[header.service],
               &header, call->payload + start, size);
}

// Sends the packets that have not been sent yet or, if they are to be spaced out, the next one.
static void send_first_copies(rs_caller *caller, rs_call *call, double now) {
    rs_header header = call->header;
    do {
        header.packet_index = call->packets_sent++;
        header.type = header.packet_index == 0 && header.step_index == 0 ? RS_FIRST : RS_LATER;
        send_packet(caller, call, header, now);
    } while (call->packets_sent < header.packet_count && call->packet_gap == 0);
    bool all_sent = call->packets_sent == header.packet_count;
    wake_after(caller, call, all_sent ? caller->settings->retry : call->packet_gap, now);
}

bool rs_caller_start(rs_caller *caller, rs_call *call, double now) {
    uint32_t room = room_for(caller, call->header.service, call->size, now);
    unsigned count = rs_piece_count(call->size, room, call->at_least);
    if (count == 0 || count > RS_MAX_PACKETS)
        return false;
    call->header.version = RS_VERSION;
    call->header.client_id = (uint16_t)caller->client->id;
    call->header.packet_count = (uint16_t)count;
    call->deadline = now + (call->timeout > 0 ? call->timeout : caller->settings->deadline);
    call->back_off = 1;
    call->timer.order = caller->calls++;
    *place_of(caller, &call->header) = call;
    earn(caller, RS_EARNED_BY_CALL);
    send_first_copies(caller, call, now);
    return true;
}

// Gives the header for a new attempt. Servers of every release copy its number into the reply.
static rs_header next_attempt(rs_call *call) {
    rs_header header = call->header;
    header.type = RS_RETRY;
    header.hand_backs = RS_ATTEMPT_MARK | call->attempts++;
    return header;
}

// Resends the packets from `first` on that the server is not known to have.
static void resend_missing(rs_caller *caller, const rs_call *call, rs_header attempt,
                           unsigned first, double now) {
    for (unsigned index = first; index < attempt.packet_count; index++) {
        attempt.packet_index = (uint16_t)index;
        if (!rs_bit(&call->held, index))
            send_packet(caller, call, attempt, now);
    }
}

// Names the reply's missing packets, in one retry for each window of them.
static void ask_for_rest_of_reply(rs_caller *caller, const rs_call *call, rs_header attempt,
                                  double now) {
    const rs_message *reply = &call->answer.message;
    rs_bits held = rs_message_held(reply);
    attempt.flags = RS_FLAG_SELECTIVE;
    for (unsigned first = 0; first < reply->count; first += RS_WANTED_WINDOW) {
        uint32_t mask = 0;
        for (unsigned bit = 0; bit < RS_WANTED_WINDOW && first + bit < reply->count; bit++)
            if (!rs_bit(&held, first + bit))
                mask |= 1U << bit;
        attempt.client_port = (uint16_t)first;
        attempt.client_address = mask;
        if (mask)
            send_packet(caller, call, attempt, now);
    }
}

// The request may have been lost because the MTU has dropped. True if it was cut again for that.
static bool cut_again_if_needed(rs_caller *caller, rs_call *call, double now) {
    uint32_t room = room_for(caller, call->header.service, call->size, now);
    unsigned count = rs_piece_count(call->size, room, call->header.packet_count);
    if (count == call->header.packet_count || count > RS_MAX_PACKETS)
        return false;
    call->header.packet_count = (uint16_t)count;
    call->packets_sent = (uint8_t)count;
    call->held = (rs_bits){0};
    return true;
}

static void retry(rs_caller *caller, rs_call *call, double now) {
    caller->retries++;
    call->prompt_until = now + RS_PROMPT * caller->settings->retry;
    bool cut_again = cut_again_if_needed(caller, call, now);
    rs_header attempt = next_attempt(call);
    if (rs_answer_before_retry(&call->answer, &caller->chunks)) {
        ask_for_rest_of_reply(caller, call, attempt, now);
    } else {
        // A long request first only asks what is missing. An older server sends no receipt, so
        // after one unanswered question it gets everything.
        if (call->has_receipt || call->asked || cut_again || attempt.packet_count <= RS_FEW_PACKETS)
            resend_missing(caller, call, attempt, 1, now);
        attempt.flags = attempt.packet_count > 1 ? RS_FLAG_SELECTIVE : 0;
        send_packet(caller, call, attempt, now);
    }
    // After silence the last receipt is not trusted, since another server may have the request.
    if (call->asked) {
        call->has_receipt = false;
        call->held = (rs_bits){0};
    }
    call->asked = true;
}

// ---- Receiving, and ending

// Ends a call with its reply, if `answered`, and otherwise as expired.
static void end(rs_caller *caller, rs_call *call, bool answered, double now) {
    *place_of(caller, &call->header) = call->same_bucket;
    rs_timers_clear(&caller->timers, &call->timer);
    rs_answer answer = call->answer; // a copy, since the application may reuse the call at once
    if (!answered)
        rs_message_clear(&answer.message, &caller->chunks);
    uint8_t status = answered ? answer.origin.status : RS_EXPIRED;
    caller->ended(caller->context, call, status, &answer.message, now);
    rs_message_clear(&answer.message, &caller->chunks);
}

void rs_caller_cancel(rs_caller *caller, rs_call *call, double now) {
    // A retry with no time left is how a cancellation is said.
    call->deadline = now;
    if (caller->overload_control)
        send_packet(caller, call, next_attempt(call), now);
    end(caller, call, false, now);
}

void rs_caller_cancel_all(rs_caller *caller, double now) {
    while (caller->timers.count)
        rs_caller_cancel(caller, RS_OWNER(rs_timers_first(&caller->timers), rs_call, timer), now);
}

static void take_receipt(rs_caller *caller, rs_call *call, const rs_packet *packet, double now) {
    if (!call->asked || packet->size != sizeof call->held)
        return;
    memcpy(&call->held, packet->payload, sizeof call->held);
    call->asked = false;
    call->has_receipt = true;
    resend_missing(caller, call, next_attempt(call), 0, now);
}

static void take_reply(rs_caller *caller, rs_call *call, const rs_packet *packet, double now) {
    const rs_header *header = &packet->header;
    if (rs_answer_take(&call->answer, &caller->chunks, packet)) {
        // Only an answer from a handler shows that the rack is coping.
        if (header->status == RS_OK || header->status == RS_ERROR)
            earn(caller, RS_EARNED_BY_ANSWER + (now < call->prompt_until ? 1 : 0));
        end(caller, call, true, now);
    } else if (header->packet_count > 1 && !(header->flags & RS_FLAG_NUMBERED)) {
        // A retry would throw this reply's packets away, so none is sent while they are arriving.
        wake_after(caller, call, caller->settings->retry, now);
    }
}

void rs_caller_receive(rs_caller *caller, const rs_packet *packet, double now) {
    const rs_header *header = &packet->header;
    rs_call *call = *place_of(caller, header);
    if (!call || (header->type != RS_REPLY && header->type != RS_REPLY_KEEP) ||
        header->client_id != call->header.client_id ||
        packet->sender.host != caller->settings->services[call->header.service].host)
        return;
    if (header->status == RS_RECEIPT)
        take_receipt(caller, call, packet, now);
    else
        take_reply(caller, call, packet, now);
}

double rs_caller_tick(rs_caller *caller, double now) {
    while (rs_timers_next(&caller->timers) <= now) {
        rs_call *call = RS_OWNER(rs_timers_first(&caller->timers), rs_call, timer);
        if (now >= call->deadline) {
            end(caller, call, false, now);
        } else if (call->packets_sent < call->header.packet_count) {
            send_first_copies(caller, call, now);
        } else {
            if (may_retry(caller, now))
                retry(caller, call, now);
            call->back_off = fmin(call->back_off * RS_BACK_OFF, RS_MAX_BACK_OFF);
            double wait = caller->settings->retry * call->back_off * jitter(caller);
            wake_after(caller, call, wait, now);
        }
    }
    return rs_timers_next(&caller->timers);
}
