#include "library/threads.h"

#include <errno.h>
#include <math.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <time.h>
#include <unistd.h>

#include "library/failure.h"

enum { MAX_PREEMPTED = 64 };
static const double HOUSEKEEPING = 0.01; // seconds between looks at heartbeats and flags
// Checkpoints read the sockets this often, in case no idle thread gets a core to do it.
static const double BETWEEN_READS = 2e-5;

typedef struct runtime runtime;

// One thread, and the request that it runs.
typedef struct runner {
    racksched_request request;
    struct runner *next;
    runtime *home;
    pthread_t thread;
    pthread_cond_t resumed;
    rs_job *job; // NULL while it is idle, and once the agent has answered for its request
    bool parked; // it waits in a checkpoint for its job to get a worker again
    size_t reply_size;
    const char *reply_fault; // why some of the reply was left out, or NULL
    rs_outbox outbox;
    uint8_t payload[RS_MAX_PAYLOAD], reply[RS_MAX_PAYLOAD];
} runner;

// What the threads share, under `lock`.
struct runtime {
    rs_agent agent;
    rs_io io;
    const rs_handler *handlers;
    pthread_mutex_t *lock;
    int doorbell; // an eventfd, which wakes one idle thread
    bool closing;
    double last_read; // of the sockets, by a checkpoint
    uint32_t aside;   // threads that are inside a handler, but hold no worker
    uint32_t runner_count;
    runner *runners;
};

static void *work(void *argument);

static int add_runner(runtime *self) {
    runner *added = calloc(1, sizeof *added);
    if (!added)
        return ENOMEM;
    added->home = self;
    rs_outbox_init(&added->outbox);
    pthread_cond_init(&added->resumed, NULL);
    int error = pthread_create(&added->thread, NULL, work, added);
    if (error) {
        pthread_cond_destroy(&added->resumed);
        free(added);
        return error;
    }
    added->next = self->runners;
    self->runners = added;
    self->runner_count++;
    return 0;
}

// Takes the lock. What the agent then sends goes to this thread's `outbox`.
static void lock_agent(runtime *self, rs_outbox *outbox) {
    pthread_mutex_lock(self->lock);
    self->io.out = outbox;
}

// Releases the lock, and then sends. Sending is the slowest step, so each thread does its own.
static void unlock_agent(runtime *self) {
    rs_outbox *outbox = self->io.out;
    pthread_mutex_unlock(self->lock);
    rs_outbox_flush(outbox);
}

static void ring(runtime *self) { eventfd_write(self->doorbell, 1); }

// Sees that every job with a worker has a thread. A parked one is woken, `taker` takes the first
// new job if it is idle, and an idle thread is called for any others.
static void assign_threads(runtime *self, runner *taker) {
    bool unowned = false;
    rs_link *running = &self->agent.workers.running;
    for (rs_link *at = running->next; at != running; at = at->next) {
        rs_job *job = rs_job_at(at);
        runner *owner = job->owner;
        if (owner && owner->parked) {
            owner->parked = false;
            self->aside--;
            pthread_cond_signal(&owner->resumed);
        } else if (!owner && taker && !taker->job) {
            job->owner = taker;
            taker->job = job;
        } else if (!owner) {
            unowned = true;
        }
    }
    if (unowned)
        ring(self);
}

// The agent has answered for a preempted request, whose handler must now wind up.
static void release(rs_agent *agent, rs_job *job) {
    (void)agent;
    runner *owner = job->owner;
    owner->job = NULL;
    owner->parked = false;
    pthread_cond_signal(&owner->resumed);
}

static void receive(void *agent, uint32_t owner, rs_packet *packet, double now) {
    (void)owner;
    rs_agent_receive(agent, packet, now);
}

// Reads until the socket is empty, since it wakes a thread only when something new arrives.
static void read_socket(runtime *self, int socket) {
    for (int batch = 0; batch < RS_BATCH; batch++)
        if (rs_io_drain(&self->io, socket, 0, receive, &self->agent) < RS_BATCH)
            return;
    ring(self); // a flood must not keep the lock for ever, so another turn reads the rest
}

static void read_sockets(runtime *self) {
    const int32_t *sockets = self->agent.server->sockets;
    for (uint32_t i = 0; i < self->agent.settings->service_count; i++)
        if (sockets[i] >= 0 && (i == 0 || sockets[i] != sockets[i - 1]))
            read_socket(self, sockets[i]);
}

// Runs the handler of this thread's job, without the lock.
static racksched_code call_handler(runner *me) {
    runtime *self = me->home;
    const rs_record *record = rs_record_of(me->job);
    const rs_header *header = &record->header;
    const rs_handler *handler = &self->handlers[header->service];
    me->request = (racksched_request){
        .payload = me->payload,
        .size = rs_message_read(&record->message, me->payload, sizeof me->payload),
        .server = self->agent.server->name,
        .service = self->agent.settings->service_names[header->service],
        .queue = self->agent.settings->queue_names[header->queue],
        .client_id = header->client_id,
        .request_id = header->request_id,
        .step = header->step_index,
        .steps = header->step_count};
    me->reply_size = 0;
    me->reply_fault = NULL;
    unlock_agent(self);
    rs_forget_failure();
    racksched_code code = handler->run(&me->request, handler->context);
    // The handler may have ignored racksched_reply's code, but part of a reply is no success.
    if (code == RACKSCHED_OK && me->reply_fault)
        code = racksched_fail(me->reply_fault);
    lock_agent(self, &me->outbox);
    return code;
}

static void run_job(runner *me) {
    runtime *self = me->home;
    racksched_code code =
        rs_now() < me->job->deadline ? call_handler(me) : RACKSCHED_DEADLINE_EXCEEDED;
    rs_job *job = me->job;
    me->job = NULL;
    if (!job) { // it expired while it was preempted, and has been answered
        self->aside--;
        return;
    }
    if (self->closing)
        return;
    double now = rs_now();
    if (code == RACKSCHED_OK) {
        rs_agent_finish(&self->agent, job, RS_OK, me->reply, me->reply_size, now);
    } else if (code == RACKSCHED_DEADLINE_EXCEEDED && now >= job->deadline) {
        rs_agent_finish(&self->agent, job, RS_EXPIRED, me->reply, 0, now);
    } else {
        if (!*racksched_error())
            rs_fail(code, "the handler returned %d", (int)code);
        const char *reason = racksched_error();
        rs_agent_finish(&self->agent, job, RS_ERROR, (const uint8_t *)reason, strlen(reason), now);
    }
}

// The main of each thread.
static void *work(void *argument) {
    runner *me = argument;
    runtime *self = me->home;
    lock_agent(self, &me->outbox);
    while (!self->closing) {
        assign_threads(self, me);
        if (me->job) {
            run_job(me);
            continue;
        }
        unlock_agent(self);
        struct epoll_event event;
        int woken = epoll_wait(self->io.poller, &event, 1, -1);
        lock_agent(self, &me->outbox);
        if (woken < 1 || self->closing)
            continue;
        if (event.data.fd == self->doorbell)
            read_sockets(self);
        else
            read_socket(self, event.data.fd);
    }
    ring(self); // so that the next thread sees that the server is closing
    unlock_agent(self);
    return NULL;
}

#define QUOTED(text) #text
#define DIGITS_OF(number) QUOTED(number)

racksched_code racksched_reply(racksched_request *request, const void *bytes, size_t size) {
    if (!request)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_reply was given NULL");
    runner *me = RS_OWNER(request, runner, request);
    if (size && !bytes)
        me->reply_fault = "racksched_reply was given NULL";
    else if (size > sizeof me->reply - me->reply_size)
        me->reply_fault = "the reply is over the limit of " DIGITS_OF(RS_MAX_PAYLOAD) " bytes";
    if (me->reply_fault)
        return rs_fail(RACKSCHED_BAD_INPUT, "%s", me->reply_fault);
    if (size)
        memcpy(me->reply + me->reply_size, bytes, size);
    me->reply_size += size;
    return RACKSCHED_OK;
}

// Whether a thread can take this one's place, if one is needed. It may start a new one for that.
static bool can_step_aside(runtime *self) {
    bool anyone_waits = false;
    for (unsigned queue = 0; queue < self->agent.settings->queue_count; queue++)
        anyone_waits |= self->agent.workers.queues[queue].length > 0;
    if (!anyone_waits || self->runner_count > self->agent.workers.count + 1 + self->aside)
        return true;
    return self->aside < MAX_PREEMPTED && !add_runner(self);
}

// Preempts this thread's job if its turn is over, and waits until it has a worker again.
static void yield_if_due(runner *me, double now) {
    runtime *self = me->home;
    if (now - self->last_read >= BETWEEN_READS) {
        self->last_read = now;
        read_sockets(self);
        assign_threads(self, NULL);
    }
    if (!rs_workers_should_yield(&self->agent.workers, me->job, now) || !can_step_aside(self))
        return;
    me->parked = true;
    self->aside++;
    rs_agent_preempt(&self->agent, me->job, now);
    assign_threads(self, NULL);
    rs_outbox_flush(&me->outbox);
    while (me->parked && !self->closing)
        pthread_cond_wait(&me->resumed, self->lock);
    self->io.out = &me->outbox;
}

racksched_code racksched_checkpoint(racksched_request *request) {
    if (!request)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_checkpoint was given NULL");
    runner *me = RS_OWNER(request, runner, request);
    runtime *self = me->home;
    lock_agent(self, &me->outbox);
    if (me->job && !self->closing)
        yield_if_due(me, rs_now());
    bool wanted = me->job && !self->closing && rs_now() < me->job->deadline;
    unlock_agent(self);
    return wanted ? RACKSCHED_OK : rs_fail(RACKSCHED_DEADLINE_EXCEEDED, "the caller has gone");
}

// Sends heartbeats and expires requests until the server is to stop. Gives 0 or an errno.
static int keep_house(runtime *self, const rs_control *control) {
    rs_agent *agent = &self->agent;
    while (!RS_IS_SET(control->stop) && !agent->journal.error) {
        double now = rs_now();
        if (RS_IS_SET(control->leave))
            rs_agent_leave(agent, now);
        if (rs_agent_has_left(agent, now))
            break;
        double nap = fmin(rs_agent_tick(agent, now) - now, HOUSEKEEPING);
        assign_threads(self, NULL);
        unlock_agent(self);
        nanosleep(&(struct timespec){.tv_nsec = (long)(fmax(nap, 0) * 1e9)}, NULL);
        lock_agent(self, &self->io.own_outbox);
    }
    return agent->journal.error;
}

static int watch(runtime *self, int file) {
    if (file < 0)
        return 0;
    // Edge-triggered, so that a packet wakes one idle thread and not all of them.
    struct epoll_event event = {EPOLLIN | EPOLLET, {.fd = file}};
    return epoll_ctl(self->io.poller, EPOLL_CTL_ADD, file, &event) && errno != EEXIST ? errno : 0;
}

static int start(runtime *self, const rs_settings *settings, rs_server *server) {
    int error = rs_io_init(&self->io);
    if (!error)
        error = rs_agent_init(&self->agent, settings, server, &self->io);
    if (error)
        return error;
    self->agent.dropped = release;
    self->doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    error = self->doorbell < 0 ? errno : watch(self, self->doorbell);
    for (uint32_t i = 0; i < settings->service_count && !error; i++)
        error = watch(self, server->sockets[i]);
    while (!error && self->runner_count <= server->workers)
        error = add_runner(self);
    return error;
}

int rs_serve_threads(const rs_settings *settings, rs_server *server, const rs_handler *handlers,
                     const rs_control *control, pthread_mutex_t *lock) {
    runtime *self = calloc(1, sizeof *self);
    if (!self)
        return ENOMEM;
    self->handlers = handlers;
    self->lock = lock;
    self->doorbell = -1;
    pthread_mutex_lock(lock);
    int error = start(self, settings, server);
    if (!error)
        error = keep_house(self, control);
    self->closing = true;
    for (runner *each = self->runners; each; each = each->next)
        pthread_cond_signal(&each->resumed);
    if (self->doorbell >= 0)
        ring(self);
    pthread_mutex_unlock(lock);
    while (self->runners) {
        runner *each = self->runners;
        self->runners = each->next;
        pthread_join(each->thread, NULL);
        pthread_cond_destroy(&each->resumed);
        free(each);
    }
    if (self->doorbell >= 0)
        close(self->doorbell);
    rs_agent_free(&self->agent);
    rs_io_free(&self->io);
    free(self);
    return error;
}
