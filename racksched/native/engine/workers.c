#include "engine/workers.h"

#include <math.h>

void rs_workers_init(rs_workers *workers, const rs_settings *settings, uint32_t count) {
    *workers = (rs_workers){.settings = settings, .count = count};
    rs_list_init(&workers->running);
    for (unsigned queue = 0; queue < settings->queue_count; queue++) {
        rs_list_init(&workers->queues[queue].waiting);
        workers->fair |= settings->queues[queue].weight > 0;
    }
}

static int priority(const rs_workers *workers, unsigned queue) {
    return workers->settings->queues[queue].priority;
}

void rs_workers_submit(rs_workers *workers, rs_job *job, double now) {
    rs_queue_state *state = &workers->queues[job->queue];
    // A queue earns no credit while it is empty, or it could later starve the others.
    if (!state->length)
        state->served = fmax(state->served, state->now_serving);
    job->since = now;
    rs_list_append(&state->waiting, &job->link);
    state->length++;
    state->load++;
}

// How strongly a queue that is not empty deserves the next worker, among those of its priority.
// With weights, that is the least served. Otherwise it is the one whose first job has waited
// longest, measured against its queue's target.
static double claim(const rs_workers *workers, unsigned queue, double now) {
    const rs_queue_state *state = &workers->queues[queue];
    if (workers->fair)
        return -state->served;
    return (now - rs_job_at(state->waiting.next)->since) / workers->settings->queues[queue].target;
}

static bool goes_before(const rs_workers *workers, unsigned queue, unsigned other, double now) {
    if (priority(workers, queue) != priority(workers, other))
        return priority(workers, queue) > priority(workers, other);
    return claim(workers, queue, now) > claim(workers, other, now);
}

rs_job *rs_workers_dispatch(rs_workers *workers, double now) {
    if (rs_workers_all_busy(workers))
        return NULL;
    int count = (int)workers->settings->queue_count;
    int best = -1;
    for (int queue = 0; queue < count; queue++)
        if (workers->queues[queue].length && (best < 0 || goes_before(workers, queue, best, now)))
            best = queue;
    if (best < 0)
        return NULL;
    rs_queue_state *state = &workers->queues[best];
    for (int queue = 0; queue < count; queue++)
        if (priority(workers, queue) == priority(workers, best))
            workers->queues[queue].now_serving = state->served;
    rs_job *job = rs_job_at(state->waiting.next);
    rs_list_remove(&job->link);
    state->length--;
    rs_list_append(&workers->running, &job->link);
    workers->busy++;
    job->running = true;
    // A synthetic server that is catching up passes a `now` that may be before the job arrived.
    job->since = fmax(job->since, now);
    return job;
}

void rs_workers_remove(rs_workers *workers, rs_job *job, double now) {
    rs_queue_state *state = &workers->queues[job->queue];
    rs_list_remove(&job->link);
    state->load--;
    if (!job->running) {
        state->length--;
        return;
    }
    double weight = workers->settings->queues[job->queue].weight;
    state->served += (now - job->since) / (weight > 0 ? weight : 1);
    job->used += now - job->since;
    job->running = false;
    workers->busy--;
}

void rs_workers_preempt(rs_workers *workers, rs_job *job, double now) {
    rs_workers_remove(workers, job, now);
    rs_workers_submit(workers, job, now);
}

double rs_workers_slice_end(const rs_workers *workers, const rs_job *job) {
    return fmax(job->since + workers->settings->quantum, workers->unsliced_until);
}

rs_job *rs_workers_outranked(const rs_workers *workers) {
    if (workers->settings->queue_count == 1)
        return NULL;
    rs_job *lowest = NULL;
    for (rs_link *at = workers->running.next; at != &workers->running; at = at->next)
        if (!lowest || priority(workers, rs_job_at(at)->queue) < priority(workers, lowest->queue))
            lowest = rs_job_at(at);
    for (unsigned queue = 0; lowest && queue < workers->settings->queue_count; queue++)
        if (workers->queues[queue].length &&
            priority(workers, queue) > priority(workers, lowest->queue))
            return lowest;
    return NULL;
}

bool rs_workers_should_yield(const rs_workers *workers, const rs_job *job, double now) {
    bool due = now >= rs_workers_slice_end(workers, job);
    for (unsigned queue = 0; queue < workers->settings->queue_count; queue++)
        due |= workers->queues[queue].length &&
               priority(workers, queue) > priority(workers, job->queue);
    return due && now < job->deadline;
}

rs_ages rs_workers_ages(const rs_workers *workers, double now) {
    rs_ages ages = {.least = INFINITY};
    for (rs_link *at = workers->running.next; at != &workers->running; at = at->next) {
        double age = rs_job_used(rs_job_at(at), now);
        ages = (rs_ages){fmin(ages.least, age), fmax(ages.most, age)};
    }
    return ages;
}

rs_job *rs_workers_oldest_unstarted(const rs_workers *workers, unsigned queue) {
    const rs_link *waiting = &workers->queues[queue].waiting;
    for (rs_link *at = waiting->next; at != waiting; at = at->next)
        if (!rs_job_at(at)->started)
            return rs_job_at(at);
    return NULL;
}

double rs_workers_work_left(const rs_workers *workers, unsigned queue, double now) {
    const rs_link *waiting = &workers->queues[queue].waiting;
    double left = 0;
    for (rs_link *at = waiting->next; at != waiting; at = at->next)
        left += fmax(rs_job_at(at)->cost - rs_job_at(at)->used, 0);
    for (rs_link *at = workers->running.next; at != &workers->running; at = at->next) {
        const rs_job *job = rs_job_at(at);
        if (job->queue == queue)
            left += fmax(job->cost - rs_job_used(job, now), 0);
    }
    return left;
}
