// An agent for Python's event loop. C does the protocol and the queues, and Python the handlers.
//
// C never calls Python. Instead each function that returns a count has left that many events in
// the mailbox, which bridge.py reads before it calls again.
#include <math.h>

#include "engine/agent.h"

typedef struct {
    rs_agent agent;
    rs_io io;
    rs_mailbox *mailbox;
    uint32_t count; // of the events in the mailbox
} bridge;

// A job's `owner` says what Python was last told about it, by pointing at one of these. It is NULL
// until Python has been told to start the job.
static char told_to_run, told_to_wait, told_to_cancel;

static rs_event *post(bridge *self, uint32_t kind, rs_job *job) {
    rs_event *event = &self->mailbox->events[self->count++];
    *event = (rs_event){.job = (uintptr_t)job, .kind = kind};
    return event;
}

static void dropped(rs_agent *agent, rs_job *job) {
    post(RS_OWNER(agent, bridge, agent), RS_EVENT_DROPPED, job);
}

// Tells Python to start a job. False if the mailbox has no room left for its payload, of which
// `filled` bytes are taken.
static bool post_start(bridge *self, rs_job *job, uint32_t *filled) {
    const rs_record *record = rs_record_of(job);
    size_t size = record->message.size;
    if (*filled + size > sizeof self->mailbox->payloads)
        return false;
    rs_event *event = post(self, RS_EVENT_START, job);
    event->service = record->header.service;
    event->queue = record->header.queue;
    event->client_id = record->header.client_id;
    event->request_id = record->header.request_id;
    event->step = record->header.step_index;
    event->steps = record->header.step_count;
    event->start = *filled;
    *filled += rs_message_read(&record->message, self->mailbox->payloads + *filled, size);
    event->end = *filled;
    job->owner = &told_to_run;
    return true;
}

// Ends every call from Python: sends what is to be sent, posts the news of the running jobs, and
// says when to poll again. Gives the number of events.
static uint32_t conclude(bridge *self, double now) {
    double due = rs_agent_tick(&self->agent, now);
    uint32_t filled = 0;
    rs_link *running = &self->agent.workers.running;
    for (rs_link *at = running->next; at != running; at = at->next) {
        rs_job *job = rs_job_at(at);
        if (!job->owner && !post_start(self, job, &filled))
            due = now;
        if (job->owner == &told_to_wait) {
            post(self, RS_EVENT_RESUMED, job);
            job->owner = &told_to_run;
        }
        if (job->owner == &told_to_run && job->deadline <= now) {
            post(self, RS_EVENT_CANCELLED, job);
            job->owner = &told_to_cancel;
        }
        if (job->owner == &told_to_run && job->deadline < due)
            due = job->deadline;
    }
    const rs_job *lowest = rs_workers_outranked(&self->agent.workers);
    for (rs_link *at = running->next; lowest && at != running; at = at->next)
        if (rs_job_at(at)->owner == &told_to_run && rs_job_at(at)->queue == lowest->queue)
            post(self, RS_EVENT_OUTRANKED, rs_job_at(at));
    rs_io_flush(&self->io);
    self->mailbox->due = due;
    uint32_t count = self->count;
    self->count = 0;
    return count;
}

// Frees a bridge. Its jobs get no answer.
RS_EXPORT void rs_bridge_close(bridge *self) {
    rs_agent_free(&self->agent);
    rs_io_free(&self->io);
    free(self);
}

// Gives a new bridge, or NULL. The mailbox needs room for an event for each job that can be
// admitted, and three more for each worker.
RS_EXPORT bridge *rs_bridge_open(const rs_settings *settings, rs_server *server,
                                 rs_mailbox *mailbox) {
    bridge *self = calloc(1, sizeof *self);
    if (!self)
        return NULL;
    self->mailbox = mailbox;
    int error = rs_io_init(&self->io);
    if (!error)
        error = rs_agent_init(&self->agent, settings, server, &self->io);
    for (uint32_t i = 0; i < settings->service_count && !error; i++)
        error = rs_io_watch(&self->io, server->sockets[i], 0);
    self->agent.dropped = dropped;
    if (!error)
        return self;
    rs_bridge_close(self);
    return NULL;
}

static void receive(void *agent, uint32_t owner, rs_packet *packet, double now) {
    (void)owner;
    rs_agent_receive(agent, packet, now);
}

// Reads the packets that have come, and does what is due.
RS_EXPORT uint32_t rs_bridge_poll(bridge *self) {
    rs_io_receive(&self->io, receive, &self->agent);
    return conclude(self, rs_now());
}

// Answers for a job, which is then no more.
RS_EXPORT uint32_t rs_bridge_finish(bridge *self, rs_job *job, uint32_t status,
                                    const uint8_t *reply, uint32_t size) {
    double now = rs_now();
    rs_agent_finish(&self->agent, job, (uint8_t)status, reply, size, now);
    return conclude(self, now);
}

// Preempts a job if its turn is over, in which case an event says so.
RS_EXPORT uint32_t rs_bridge_checkpoint(bridge *self, rs_job *job) {
    double now = rs_now();
    if (job->running && rs_workers_should_yield(&self->agent.workers, job, now)) {
        post(self, RS_EVENT_PREEMPTED, job);
        job->owner = &told_to_wait;
        rs_agent_preempt(&self->agent, job, now);
    }
    return conclude(self, now);
}

// Gives the seconds of a worker's time that a job has had.
RS_EXPORT double rs_bridge_used(const rs_job *job) { return rs_job_used(job, rs_now()); }

// Gives the seconds until a checkpoint would preempt a job, if nothing new arrives.
RS_EXPORT double rs_bridge_slice_left(const bridge *self, const rs_job *job) {
    const rs_workers *workers = &self->agent.workers;
    double now = rs_now();
    if (!job->running || now >= job->deadline)
        return INFINITY;
    if (rs_workers_should_yield(workers, job, now))
        return 0;
    return rs_workers_slice_end(workers, job) - now;
}

// Starts to leave, the first time. True once it has left.
RS_EXPORT bool rs_bridge_leave(bridge *self) {
    double now = rs_now();
    rs_agent_leave(&self->agent, now);
    rs_io_flush(&self->io);
    return rs_agent_has_left(&self->agent, now);
}
