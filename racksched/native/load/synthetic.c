#include "load/synthetic.h"

#include <errno.h>
#include <math.h>

// How many overdue events a server replays at their own times. A tiny quantum could make them
// endless, so as many again are dealt with at the present time, and the rest wait.
enum { CATCH_UP = 256 };
static const double LEAVING_CHECK = 0.02; // seconds between looks at whether all have left

// Python may set a server's speed at any time.
static double speed_of(rs_server *description) {
    double speed;
    __atomic_load(&description->speed, &speed, __ATOMIC_RELAXED);
    return speed;
}

// The seconds that a request would take at speed 1.
static double work_of(const rs_agent *agent, const rs_message *request) {
    uint8_t bytes[sizeof(uint64_t)];
    size_t size = rs_message_read(request, bytes, sizeof bytes);
    return rs_named_work(bytes, size) * agent->settings->time_scale;
}

// A server knows its speed, but not how long a stall will last.
static double predicted_cost(const rs_agent *agent, const rs_message *request) {
    double speed = RS_OWNER(agent, const rs_synthetic, agent)->speed;
    return work_of(agent, request) / (speed > 0 ? speed : 1);
}

int rs_synthetic_init(rs_synthetic *server, const rs_settings *settings, rs_server *description,
                      const rs_planted_fault *fault, rs_io *io) {
    *server = (rs_synthetic){.fault = fault, .speed = speed_of(description), .slow_until = NAN};
    int error = rs_agent_init(&server->agent, settings, description, io);
    server->agent.cost = predicted_cost;
    // Page faults would add to latencies that are measured in microseconds.
    if (!error)
        rs_cache_prefault(&server->agent.cache);
    return error;
}

// Fixes how much work a job needs, when it is first seen running.
static void measure(rs_synthetic *server, rs_task *task) {
    const rs_planted_fault *fault = server->fault;
    if (isnan(server->slow_until))
        server->slow_until = task->job.since + fault->slow_for;
    task->measured = true;
    task->work_left = fault->fails ? 0 : work_of(&server->agent, &task->record->message);
    if (task->job.since < server->slow_until)
        task->work_left *= fault->slowdown;
}

// Gives when a running job will be done, if it keeps its worker and the server its speed.
static double work_end(rs_synthetic *server, rs_job *job) {
    rs_task *task = rs_task_of(job);
    if (!task->measured)
        measure(server, task);
    if (server->speed == 0)
        return INFINITY;
    return job->since + task->measured_at + task->work_left / server->speed - job->used;
}

// Takes the work that each job in a list has done so far from the work that it has left.
static void count_progress(rs_synthetic *server, rs_link *jobs, double now) {
    for (rs_link *at = jobs->next; at != jobs; at = at->next) {
        rs_task *task = rs_task_of(rs_job_at(at));
        double used = rs_job_used(&task->job, now);
        if (task->measured)
            task->work_left = fmax(task->work_left - (used - task->measured_at) * server->speed, 0);
        task->measured_at = used;
    }
}

static void change_speed(rs_synthetic *server, double speed, double now) {
    rs_workers *workers = &server->agent.workers;
    rs_synthetic_advance(server, now);
    count_progress(server, &workers->running, now);
    for (unsigned queue = 0; queue < workers->settings->queue_count; queue++)
        count_progress(server, &workers->queues[queue].waiting, now);
    server->speed = speed;
    server->due = now;
}

// Gives the running job that next needs attention, and sets `when`.
static rs_job *soonest(rs_synthetic *server, double *when) {
    rs_workers *workers = &server->agent.workers;
    rs_job *first = NULL;
    *when = INFINITY;
    for (rs_link *at = workers->running.next; at != &workers->running; at = at->next) {
        rs_job *job = rs_job_at(at);
        double end = fmin(work_end(server, job), job->deadline);
        end = fmin(end, rs_workers_slice_end(workers, job));
        if (end < *when) {
            *when = end;
            first = job;
        }
    }
    return first;
}

// Finishes, cancels or preempts a running job.
static void attend(rs_synthetic *server, rs_job *job, double now) {
    rs_agent *agent = &server->agent;
    if (work_end(server, job) <= now) {
        bool fails = server->fault->fails;
        const char *reply = fails ? "RuntimeError: " RS_PLANTED_FAULT : agent->server->name;
        rs_agent_finish(agent, job, fails ? RS_ERROR : RS_OK, (const uint8_t *)reply, strlen(reply),
                        now);
    } else if (job->deadline <= now) {
        rs_agent_finish(agent, job, RS_EXPIRED, (const uint8_t *)"", 0, now);
    } else {
        rs_agent_preempt(agent, job, now);
    }
}

void rs_synthetic_advance(rs_synthetic *server, double now) {
    rs_agent *agent = &server->agent;
    double when = INFINITY;
    for (uint32_t turn = 0; !server->fault->hangs && turn < 2 * CATCH_UP; turn++) {
        rs_job *job = soonest(server, &when);
        if (when > now) {
            job = rs_workers_outranked(&agent->workers);
            if (!job)
                break;
            when = now;
        }
        // Real workers would not have waited for this thread, so its lateness costs them no time.
        attend(server, job, turn < CATCH_UP ? fmax(when, job->since) : now);
    }
    server->due = fmin(when, rs_agent_tick(agent, now));
}

static void receive(void *servers, uint32_t owner, rs_packet *packet, double now) {
    rs_synthetic *server = (rs_synthetic *)servers + owner;
    // A worker whose time is up must not look busy to this packet.
    if (server->due <= now)
        rs_synthetic_advance(server, now);
    rs_agent_receive(&server->agent, packet, now);
    server->due = now;
}

static bool all_have_left(rs_synthetic *servers, uint32_t count, double now) {
    bool all = true;
    for (uint32_t i = 0; i < count; i++) {
        rs_agent_leave(&servers[i].agent, now);
        all = all && rs_agent_has_left(&servers[i].agent, now);
    }
    return all;
}

static int serve(rs_io *io, rs_synthetic *servers, uint32_t count, const rs_control *control) {
    double next_check = 0;
    while (!RS_IS_SET(control->stop)) {
        rs_io_receive(io, receive, servers);
        double now = rs_now(), next = INFINITY;
        for (rs_synthetic *server = servers; server < servers + count; server++) {
            double speed = speed_of(server->agent.server);
            if (speed != server->speed)
                change_speed(server, speed, now);
            if (server->due <= now)
                rs_synthetic_advance(server, now);
            if (server->agent.journal.error)
                return server->agent.journal.error;
            next = fmin(next, server->due);
        }
        rs_io_flush(io);
        if (RS_IS_SET(control->leave) && now >= next_check) {
            if (all_have_left(servers, count, now))
                break;
            rs_io_flush(io);
            next_check = now + LEAVING_CHECK;
        }
        if (!control->spin)
            rs_io_sleep(io, next);
    }
    return 0;
}

int rs_serve_synthetic(const rs_settings *settings, rs_server *descriptions, uint32_t count,
                       const rs_planted_fault *fault, const rs_control *control) {
    rs_synthetic *servers = calloc(count, sizeof *servers);
    if (!servers)
        return ENOMEM;
    rs_sleep_precisely();
    rs_io io = {0};
    int error = rs_io_init(&io);
    for (uint32_t i = 0; i < count && !error; i++) {
        error = rs_synthetic_init(&servers[i], settings, &descriptions[i], fault, &io);
        for (uint32_t service = 0; service < settings->service_count && !error; service++)
            error = rs_io_watch(&io, descriptions[i].sockets[service], i);
    }
    if (!error)
        error = serve(&io, servers, count, control);
    for (uint32_t i = 0; i < count; i++)
        rs_agent_free(&servers[i].agent);
    rs_io_free(&io);
    free(servers);
    return error;
}
