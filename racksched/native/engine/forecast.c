#include "engine/forecast.h"

#include <math.h>

void rs_forecast_learn(rs_agent *agent, const rs_job *job, bool cut_short) {
    rs_mean *mean = &agent->means[job->queue];
    // A job that was cut short says only that it needed more than it had.
    if (cut_short && job->used <= mean->seconds)
        return;
    if (mean->samples < RS_COST_MEMORY)
        mean->samples++;
    mean->seconds += (job->used - mean->seconds) / mean->samples;
}

// The wait of a new job, if every job takes `each` seconds.
static double wait_at(const rs_workers *workers, unsigned queue, double each) {
    return (workers->queues[queue].length + 1) * each / workers->count;
}

double rs_forecast_wait(const rs_agent *agent, unsigned queue, double now) {
    const rs_mean *mean = &agent->means[queue];
    rs_ages ages = rs_workers_ages(&agent->workers, now);
    // The running jobs are the better guide if all have outlasted the mean, or there is none yet.
    double each = mean->samples ? fmax(mean->seconds, ages.least) : ages.most;
    return wait_at(&agent->workers, queue, each);
}

rs_job *rs_forecast_to_refuse(rs_agent *agent, rs_job *job, double now) {
    rs_workers *workers = &agent->workers;
    if (!workers->queues[job->queue].length)
        return NULL;
    double mean = agent->means[job->queue].seconds;
    double left = job->deadline - now;
    double needed = wait_at(workers, job->queue, mean) + job->cost;
    if (needed > RS_STRAINED * left)
        workers->unsliced_until = now + fmin(needed, left);
    if (needed <= RS_HOPELESS * left)
        return NULL;
    // The oldest goes if that is enough, so that a surge's last requests do not turn away the
    // first that follow it. It saves its own time, and as much again is allowed for the mean's
    // drift.
    rs_job *oldest = rs_workers_oldest_unstarted(workers, job->queue);
    double saved = 2 * mean / workers->count;
    if (oldest && oldest->deadline <= job->deadline && needed - saved <= RS_HOPELESS * left)
        return oldest;
    return job;
}

bool rs_forecast_is_too_late(const rs_agent *agent, const rs_job *job, double now) {
    bool others_wait = agent->workers.queues[job->queue].length > 0;
    return !job->started && others_wait && now + job->cost > job->deadline;
}
