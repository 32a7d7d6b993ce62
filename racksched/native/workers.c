#include "workers.h"

#include <math.h>

void rs_workers_init(rs_workers *workers, const rs_settings *settings, uint32_t count) {
    *workers = (rs_workers){.settings = settings, .count = count};
    rs_list_init(&workers->running);
    for (unsigned queue = 0; queue < settings->queue_count; queue++) {
        rs_list_init(&workers->lanes[queue].waiting);
        workers->fair |= settings->queues[queue].weight > 0;
    }
}

static int priority(const rs_workers *workers, unsigned queue) {
    return workers->settings->queues[queue].priority;
}

void rs_workers_submit(rs_workers *workers, rs_job *job, double now) {
    rs_lane *lane = &workers->lanes[job->queue];
    if (!lane->length) // time spent idle earns no credit
        lane->served = fmax(lane->served, lane->now_serving);
    job->since = now;
    rs_list_append(&lane->waiting, &job->link);
    lane->length++;
    lane->load++;
}

static double claim(const rs_workers *workers, unsigned queue, double now) {
    const rs_lane *lane = &workers->lanes[queue];
    if (workers->fair)
        return -lane->served;
    return (now - rs_job_at(lane->waiting.next)->since) / workers->settings->queues[queue].target;
}

static bool goes_before(const rs_workers *workers, unsigned queue, unsigned other, double now) {
    if (priority(workers, queue) != priority(workers, other))
        return priority(workers, queue) > priority(workers, other);
    return claim(workers, queue, now) > claim(workers, other, now);
}

rs_job *rs_workers_dispatch(rs_workers *workers, double now) {
    if (rs_workers_all_busy(workers))
        return NULL;
    unsigned none = workers->settings->queue_count, best = none;
    for (unsigned queue = 0; queue < none; queue++)
        if (workers->lanes[queue].length &&
            (best == none || goes_before(workers, queue, best, now)))
            best = queue;
    if (best == none)
        return NULL;
    rs_lane *lane = &workers->lanes[best];
    for (unsigned queue = 0; queue < none; queue++)
        if (priority(workers, queue) == priority(workers, best))
            workers->lanes[queue].now_serving = lane->served;
    rs_job *job = rs_job_at(lane->waiting.next);
    rs_list_remove(&job->link);
    lane->length--;
    rs_list_append(&workers->running, &job->link);
    workers->busy++;
    job->running = true;
    job->since = fmax(job->since, now);
    return job;
}

void rs_workers_remove(rs_workers *workers, rs_job *job, double now) {
    rs_lane *lane = &workers->lanes[job->queue];
    rs_list_remove(&job->link);
    lane->load--;
    if (!job->running) {
        lane->length--;
        return;
    }
    double weight = workers->settings->queues[job->queue].weight;
    lane->served += (now - job->since) / (weight > 0 ? weight : 1);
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
        if (workers->lanes[queue].length &&
            priority(workers, queue) > priority(workers, lowest->queue))
            return lowest;
    return NULL;
}

bool rs_workers_should_yield(const rs_workers *workers, const rs_job *job, double now) {
    bool due = now >= rs_workers_slice_end(workers, job);
    for (unsigned queue = 0; queue < workers->settings->queue_count; queue++)
        due |= workers->lanes[queue].length &&
               priority(workers, queue) > priority(workers, job->queue);
    return due && now < job->deadline;
}

rs_ages rs_workers_ages(const rs_workers *workers, double now) {
    rs_ages ages = {.least = INFINITY};
    for (rs_link *at = workers->running.next; at != &workers->running; at = at->next) {
        double age = rs_job_at(at)->used + now - rs_job_at(at)->since;
        ages = (rs_ages){fmin(ages.least, age), fmax(ages.most, age)};
    }
    return ages;
}

rs_job *rs_workers_oldest_unstarted(const rs_workers *workers, unsigned queue) {
    const rs_link *waiting = &workers->lanes[queue].waiting;
    for (rs_link *at = waiting->next; at != waiting; at = at->next)
        if (!rs_job_at(at)->started)
            return rs_job_at(at);
    return NULL;
}

double rs_workers_work_left(const rs_workers *workers, unsigned queue, double now) {
    const rs_link *waiting = &workers->lanes[queue].waiting;
    double left = 0;
    for (rs_link *at = waiting->next; at != waiting; at = at->next)
        left += fmax(rs_job_at(at)->cost - rs_job_at(at)->used, 0);
    for (rs_link *at = workers->running.next; at != &workers->running; at = at->next) {
        const rs_job *job = rs_job_at(at);
        if (job->queue == queue)
            left += fmax(job->cost - job->used - (now - job->since), 0);
    }
    return left;
}
