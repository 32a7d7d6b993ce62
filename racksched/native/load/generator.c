// Open-loop load: requests leave at times fixed beforehand, however slow the answers are.
#include <endian.h>
#include <errno.h>
#include <math.h>

#include "engine/caller.h"
#include "engine/list.h"
#include "library/failure.h"
#include "plan.h"

enum { MAX_OUTSTANDING = 1 << 20, MAX_DRIVEN = 1 << 15, DRIVER_ROOM = 16384, BURST = 16 };

typedef struct {
    rs_call call;
    uint32_t number;      // its row in the plan
    const uint64_t *work; // of its first step
    uint64_t payload[];   // a service time, or DRIVER_ROOM bytes if there are drivers
} request;

typedef struct {
    rs_plan *plan;
    rs_caller *callers;
    rs_pool requests;
    const uint64_t *next_work;
    double lateness, longest_stall;
    rs_io io;
    uint8_t *reply; // for drivers to check
} generator;

// Replies are few and repeat, so each is kept once. Past the table's size, the answer is its size.
static uint64_t intern(rs_plan *plan, rs_reply reply) {
    reply.used = 1;
    uint32_t hash = 0;
    for (uint32_t i = 0; i < reply.size; i++)
        hash = hash * 31 + reply.bytes[i];
    for (uint32_t probe = 0; probe < plan->reply_count; probe++) {
        rs_reply *kept = &plan->replies[(hash + probe) % plan->reply_count];
        if (!kept->used)
            *kept = reply;
        if (kept->size == reply.size && !memcmp(kept->bytes, reply.bytes, reply.size))
            return (uint64_t)(kept - plan->replies);
    }
    return plan->reply_count;
}

// Follows from the seed and the request alone, whatever order the replies come in.
static uint64_t draw(const rs_plan *plan, const request *each, uint8_t step) {
    uint64_t bits = plan->seed << 40 ^ (uint64_t)each->number << 8 ^ step;
    for (int round = 0; round < 3; round++) {
        bits = (bits + 1) * 0x9E3779B97F4A7C15U;
        bits ^= bits >> 29;
    }
    return bits;
}

static void conclude(generator *self, request *each, uint32_t status, rs_reply reply, double now) {
    rs_result *result = &self->plan->results[each->number];
    result->ended = now - self->plan->started;
    result->status = status;
    result->reply = intern(self->plan, reply);
    rs_pool_give(&self->requests, each);
}

static void blame_driver(generator *self, request *each, double now) {
    const char *reason = *racksched_error() ? racksched_error() : "the driver refused the reply";
    rs_reply reply = {.size = (uint32_t)strnlen(reason, sizeof reply.bytes)};
    memcpy(reply.bytes, reason, reply.size);
    conclude(self, each, RS_DRIVER_FAILED, reply, now);
}

static void start_step(generator *self, request *each, uint8_t step, double now) {
    const rs_plan *plan = self->plan;
    const rs_traffic *traffic = &plan->traffic[plan->kind[each->number]];
    size_t size = sizeof each->payload[0];
    each->payload[0] = htobe64(each->work[step]);
    if (traffic->driver)
        size = ((racksched_driver *)traffic->driver)(draw(plan, each, step), each->payload,
                                                     DRIVER_ROOM);
    each->call = (rs_call){.header = {.service = traffic->service,
                                      .locality = traffic->locality,
                                      .queue = traffic->queue,
                                      .request_id = plan->results[each->number].request_id,
                                      .step_index = step,
                                      .step_count = traffic->steps},
                           .payload = (const uint8_t *)each->payload,
                           .size = size,
                           .at_least = traffic->packets,
                           .packet_gap = plan->packet_gap};
    if (size > DRIVER_ROOM ||
        !rs_caller_start(&self->callers[plan->sender[each->number]], &each->call, now)) {
        rs_fail(RACKSCHED_BAD_INPUT, "the driver's request of %zu bytes is too long", size);
        blame_driver(self, each, now);
    }
}

static void ended(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now) {
    generator *self = context;
    request *each = RS_OWNER(call, request, call);
    const rs_traffic *traffic = &self->plan->traffic[self->plan->kind[each->number]];
    if (status == RS_OK && traffic->check) {
        size_t size = rs_message_read(reply, self->reply, RS_MAX_PAYLOAD);
        rs_forget_failure();
        if (((racksched_check *)traffic->check)(call->payload, call->size, self->reply, size)) {
            blame_driver(self, each, now);
            return;
        }
    }
    if (status == RS_OK && call->header.step_index + 1 < call->header.step_count) {
        start_step(self, each, call->header.step_index + 1, now);
        return;
    }
    rs_reply kept = {0};
    if (status != RS_OK || !traffic->driver)
        kept.size = (uint32_t)rs_message_read(reply, kept.bytes, sizeof kept.bytes);
    conclude(self, each, status, kept, now);
}

static void receive(void *context, uint32_t owner, rs_packet *packet, double now) {
    if (packet)
        rs_caller_receive(&((generator *)context)->callers[owner], packet, now);
}

// Sends a burst of what is due. Gives when the next is; infinite if no more will be sent.
static double send_due(generator *self, double now) {
    rs_plan *plan = self->plan;
    double elapsed = now - plan->started;
    for (int burst = 0; plan->sent < plan->count; burst++) {
        double lateness = elapsed - plan->due[plan->sent];
        if (lateness < 0 || burst == BURST)
            return plan->started + plan->due[plan->sent];
        self->longest_stall =
            fmin(fmax(self->longest_stall, lateness - self->lateness), RS_MAX_STALL);
        self->lateness = lateness;
        if (elapsed > plan->duration + RS_GRACE + 2 * self->longest_stall)
            break;
        request *each = rs_pool_take(&self->requests);
        if (!each)
            return now;
        each->number = plan->sent++;
        each->work = self->next_work;
        self->next_work += plan->traffic[plan->kind[each->number]].steps;
        rs_client *client = &plan->clients[plan->sender[each->number]];
        plan->results[each->number] =
            (rs_result){.sent = elapsed, .request_id = ++client->last_request};
        start_step(self, each, 0, now);
    }
    return INFINITY;
}

static void offer(generator *self, const rs_control *control) {
    self->plan->started = rs_now();
    for (double next_send = 0; !RS_IS_SET(control->stop);) {
        rs_io_receive(&self->io, receive, self);
        double now = rs_now();
        if (next_send <= now)
            next_send = send_due(self, now);
        double next = next_send;
        for (uint32_t i = 0; i < self->plan->client_count; i++)
            next = fmin(next, rs_caller_tick(&self->callers[i], now));
        rs_io_flush(&self->io);
        if (isinf(next))
            return;
        if (!control->spin)
            rs_io_sleep(&self->io, next);
    }
}

// Runs until every request that was sent has ended, or `control` says to stop. 0 or an errno.
RS_EXPORT int rs_offer_load(const rs_settings *settings, rs_plan *plan, const rs_control *control) {
    generator self = {.plan = plan, .next_work = plan->work};
    self.callers = calloc(plan->client_count, sizeof *self.callers);
    if (!self.callers)
        return ENOMEM;
    int error = rs_io_init(&self.io);
    rs_sleep_precisely();
    self.reply = malloc(RS_MAX_PAYLOAD);
    size_t size = sizeof(request) + (plan->has_drivers ? DRIVER_ROOM : sizeof(uint64_t));
    if (!self.reply ||
        !rs_pool_init(&self.requests, size, plan->has_drivers ? MAX_DRIVEN : MAX_OUTSTANDING))
        error = ENOMEM;
    for (uint32_t i = 0; i < plan->client_count && !error; i++) {
        self.callers[i] = (rs_caller){.settings = settings,
                                      .client = &plan->clients[i],
                                      .io = &self.io,
                                      .ended = ended,
                                      .context = &self,
                                      .overload_control = plan->overload_control};
        error = rs_caller_init(&self.callers[i], MAX_OUTSTANDING);
        if (!error)
            error = rs_io_watch(&self.io, plan->clients[i].socket, i);
    }
    if (!error)
        offer(&self, control);
    for (uint32_t i = 0; i < plan->client_count; i++) {
        plan->retries += self.callers[i].retries;
        rs_caller_free(&self.callers[i]);
    }
    rs_pool_free(&self.requests);
    rs_io_free(&self.io);
    free(self.callers);
    free(self.reply);
    return error;
}
