#include "load/synthetic.h"

#include <errno.h>
#include <math.h>

// Events that a server replays at their own times. A tiny quantum could make them endless.
enum { CATCH_UP = 256 };
static const double LEAVING_CHECK = 0.02; // seconds between looks at whether all have left

static double named_cost(const rs_agent *agent, const rs_message *request) {
    uint8_t bytes[8];
    size_t size = rs_message_read(request, bytes, sizeof bytes);
    return rs_named_work(bytes, size) * agent->settings->time_scale;
}

int rs_synthetic_init(rs_synthetic *server, const rs_settings *settings, rs_server *description,
                      const rs_planted_fault *fault, rs_io *io) {
    *server = (rs_synthetic){.fault = fault, .slow_until = NAN};
    int error = rs_agent_init(&server->agent, settings, description, io);
    server->agent.cost = named_cost;
    return error;
}

static double work_end(rs_synthetic *server, rs_job *job) {
    rs_task *task = rs_task_of(job);
    if (task->work == 0 && !server->fault->fails) {
        if (isnan(server->slow_until))
            server->slow_until = job->since + server->fault->slow_for;
        task->work = job->cost * (job->since < server->slow_until ? server->fault->slowdown : 1);
    }
    return job->since + task->work - job->used;
}

// The running job that next needs attention, and when.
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
        if (isinf(servers[i].agent.leaving_since))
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
            if (server->due <= now)
                rs_synthetic_advance(server, now);
            if (server->agent.journal.error)
                return server->agent.journal.error;
            next = server->due < next ? server->due : next;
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
