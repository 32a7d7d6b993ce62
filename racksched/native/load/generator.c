// The load generator: open-loop requests leave at times fixed beforehand, however slow the answers
// are. client/native.py writes the schedule to one file, and reads the results from another.
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <stdio.h>
#include <unistd.h>

#include "engine/caller.h"
#include "engine/list.h"
#include "library/failure.h"
#include "plan.h"

enum {
    MAX_OUTSTANDING = 1 << 20, // requests under way at once
    MAX_DRIVEN = 1 << 15,      // the same when there are drivers, whose requests are large
    DRIVER_ROOM = 16384,       // bytes that a driver may write
    BURST = 16,                // requests that are sent together before answers are let in
    FILE_BUFFER = 1 << 15,     // bytes that are read or written in one system call
};

// A request under way.
typedef struct {
    rs_call call;
    rs_result result;
    // Each step's work. The payload follows: a service time, or DRIVER_ROOM bytes for a driver.
    double work_us[];
} request;

typedef struct {
    const rs_settings *settings;
    rs_plan *plan;
    rs_caller *callers;
    rs_pool requests;
    FILE *schedule, *results;
    char schedule_buffer[FILE_BUFFER], results_buffer[FILE_BUFFER];
    rs_planned next; // the row to send next; its due time is infinite once there is none
    uint32_t sent;
    double lateness, longest_stall;
    int error; // the errno of a failure to read or write
    rs_io io;
    uint8_t *reply; // for drivers to check
} generator;

// Replies are few and repeat, so each distinct one is kept once, in a hash table. Returns the
// reply's index there, or the table's size if it is full.
static uint16_t intern(rs_plan *plan, rs_reply reply) {
    reply.used = 1;
    uint32_t hash = 0;
    for (uint32_t i = 0; i < reply.size; i++)
        hash = hash * 31 + reply.bytes[i];
    for (uint32_t probe = 0; probe < plan->reply_count; probe++) {
        rs_reply *kept = &plan->replies[(hash + probe) % plan->reply_count];
        if (!kept->used)
            *kept = reply;
        if (kept->size == reply.size && !memcmp(kept->bytes, reply.bytes, reply.size))
            return (uint16_t)(kept - plan->replies);
    }
    return (uint16_t)plan->reply_count;
}

// A driver's random number. It follows from the seed and the request alone, so a run repeats
// whatever order the replies come in.
static uint64_t draw(const rs_plan *plan, const request *each, uint8_t step) {
    uint64_t bits = plan->seed << 40 ^ (uint64_t)each->result.number << 8 ^ step;
    for (int round = 0; round < 3; round++) {
        bits = (bits + 1) * 0x9E3779B97F4A7C15U;
        bits ^= bits >> 29;
    }
    return bits;
}

// Writes the request's result, and frees it.
static void conclude(generator *self, request *each, uint16_t status, rs_reply reply, double now) {
    each->result.ended = now - self->plan->started;
    each->result.status = status;
    each->result.reply = intern(self->plan, reply);
    if (fwrite_unlocked(&each->result, sizeof each->result, 1, self->results) != 1)
        self->error = errno;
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
    const rs_traffic *traffic = &plan->traffic[each->result.kind];
    uint8_t *payload = (uint8_t *)&each->work_us[plan->most_steps];
    uint64_t nanoseconds = htobe64((uint64_t)llrint(each->work_us[step] * 1000));
    size_t size = sizeof nanoseconds;
    memcpy(payload, &nanoseconds, size);
    if (traffic->driver)
        size = ((racksched_driver *)traffic->driver)(draw(plan, each, step), payload, DRIVER_ROOM);
    each->call = (rs_call){.header = {.service = traffic->service,
                                      .locality = traffic->locality,
                                      .queue = traffic->queue,
                                      .request_id = each->result.request_id,
                                      .step_index = step,
                                      .step_count = traffic->steps},
                           .payload = payload,
                           .size = size,
                           .at_least = traffic->packets,
                           .packet_gap = plan->packet_gap};
    if (size > DRIVER_ROOM ||
        !rs_caller_start(&self->callers[each->result.sender], &each->call, now)) {
        rs_fail(RACKSCHED_BAD_INPUT, "the driver's request of %zu bytes is too long", size);
        blame_driver(self, each, now);
    }
}

// Called when a step has ended. Starts the next step, or concludes the request.
static void ended(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now) {
    generator *self = context;
    request *each = RS_OWNER(call, request, call);
    const rs_traffic *traffic = &self->plan->traffic[each->result.kind];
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

static void read_next_row(generator *self) {
    if (fread_unlocked(&self->next, sizeof self->next, 1, self->schedule) != 1)
        self->next.due = INFINITY;
    if (ferror_unlocked(self->schedule))
        self->error = EIO;
}

// Sends the schedule's next row as `each`, and reads the row after it.
static void send_next(generator *self, request *each, double now) {
    rs_plan *plan = self->plan;
    size_t steps = plan->traffic[self->next.kind].steps;
    size_t read = fread_unlocked(each->work_us, sizeof each->work_us[0], steps, self->schedule);
    if (read != steps) {
        self->error = EIO;
        return;
    }
    each->result = (rs_result){.due = self->next.due,
                               .sent = now - plan->started,
                               .number = self->sent++,
                               .kind = (uint16_t)self->next.kind,
                               .sender = (uint16_t)self->next.sender,
                               .request_id = ++plan->clients[self->next.sender].last_request};
    for (size_t step = 0; step < steps; step++)
        each->result.work += each->work_us[step] * self->settings->time_scale / 1e6;
    start_step(self, each, 0, now);
    read_next_row(self);
}

// Whether the generator is so far behind that it should send no more, as Cutoff in load.py decides.
static bool is_past_cutoff(generator *self, double elapsed) {
    double lateness = elapsed - self->next.due;
    self->longest_stall = fmin(fmax(self->longest_stall, lateness - self->lateness), RS_MAX_STALL);
    self->lateness = lateness;
    return elapsed > self->plan->duration + RS_GRACE + 2 * self->longest_stall;
}

// Sends a burst of what is due. Returns when to send again, which is infinite at the end.
static double send_due(generator *self, double now) {
    double elapsed = now - self->plan->started;
    for (int burst = 0; burst < BURST && self->next.due <= elapsed && !self->error; burst++) {
        if (is_past_cutoff(self, elapsed))
            return INFINITY;
        request *each = rs_pool_take(&self->requests);
        if (!each)
            return now;
        send_next(self, each, now);
    }
    return self->plan->started + self->next.due;
}

static void offer(generator *self, const rs_control *control) {
    read_next_row(self);
    for (double next_send = 0; !RS_IS_SET(control->stop) && !self->error;) {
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

// Opens a buffered stream on a copy of `descriptor`, so that closing it leaves Python's open.
static FILE *open_stream(int descriptor, const char *mode, char *buffer) {
    int copy = fcntl(descriptor, F_DUPFD_CLOEXEC, 0);
    if (copy < 0)
        return NULL;
    FILE *stream = fdopen(copy, mode);
    if (stream)
        (void)setvbuf(stream, buffer, _IOFBF, FILE_BUFFER);
    else
        close(copy);
    return stream;
}

// Returns 0 or an errno. Either way, `release` frees whatever it took.
static int acquire(generator *self) {
    rs_plan *plan = self->plan;
    int error = rs_io_init(&self->io);
    if (error)
        return error;
    self->schedule = open_stream(plan->schedule_file, "r", self->schedule_buffer);
    if (!self->schedule)
        return errno;
    self->results = open_stream(plan->results_file, "w", self->results_buffer);
    if (!self->results)
        return errno;
    size_t payload = plan->has_drivers ? DRIVER_ROOM : sizeof(uint64_t);
    size_t size = sizeof(request) + plan->most_steps * sizeof(double) + payload;
    self->reply = malloc(RS_MAX_PAYLOAD);
    if (!self->reply ||
        !rs_pool_init(&self->requests, size, plan->has_drivers ? MAX_DRIVEN : MAX_OUTSTANDING))
        return ENOMEM;
    for (uint32_t i = 0; i < plan->client_count && !error; i++) {
        self->callers[i] = (rs_caller){.settings = self->settings,
                                       .client = &plan->clients[i],
                                       .io = &self->io,
                                       .ended = ended,
                                       .context = self,
                                       .overload_control = plan->overload_control};
        error = rs_caller_init(&self->callers[i], MAX_OUTSTANDING);
        if (!error)
            error = rs_io_watch(&self->io, plan->clients[i].socket, i);
    }
    return error;
}

static void release(generator *self) {
    for (uint32_t i = 0; i < self->plan->client_count; i++) {
        self->plan->retries += self->callers[i].retries;
        rs_caller_free(&self->callers[i]);
    }
    if (self->schedule)
        (void)fclose(self->schedule);
    if (self->results && fclose(self->results) && !self->error)
        self->error = errno;
    rs_pool_free(&self->requests);
    rs_io_free(&self->io);
    free(self->callers);
    free(self->reply);
}

// Runs until every request that was sent has ended, or `control` says to stop. Returns 0 or an
// errno.
RS_EXPORT int rs_offer_load(const rs_settings *settings, rs_plan *plan, const rs_control *control) {
    generator self = {.settings = settings, .plan = plan};
    self.callers = calloc(plan->client_count, sizeof *self.callers);
    if (!self.callers)
        return ENOMEM;
    rs_sleep_precisely();
    self.error = acquire(&self);
    if (!self.error)
        offer(&self, control);
    release(&self);
    return self.error;
}
