// The scheduler within a server: its queues, and which jobs hold its workers.
//
// A worker is a permit to run, not a thread. A job keeps one until it ends or is preempted.
// server_agent/workers.py does the same in Python.
#pragma once
#include "engine/list.h"
#include "engine/timers.h"
#include "structs.h"

enum { RS_MAX_QUEUES = 16 };

// An admitted request, as the scheduler sees it. Times are seconds.
typedef struct {
    rs_link link;    // in its queue, or among the running jobs
    rs_timer expiry; // set to its deadline while it waits
    double cost;     // the work that it is expected to need
    double used;     // the worker's time that it had before its current slice
    double since;    // when it last began to run or to wait
    double deadline; // when its caller gives up
    void *owner;     // for the application to set, once it has taken the job up
    uint8_t queue;
    bool running, started;
} rs_job;

typedef struct {
    rs_link waiting;
    uint32_t length; // jobs that wait
    uint32_t load;   // jobs that wait or run
    // For weighted fair queueing: the worker's time that this queue has had, over its weight; and
    // that figure for the queue of the same priority that was picked last.
    double served, now_serving;
} rs_queue_state;

typedef struct {
    const rs_settings *settings;
    uint32_t count, busy;
    bool fair;             // the queues have weights
    double unsliced_until; // no quantum ends before this
    rs_link running;       // in the order that their slices began
    rs_queue_state queues[RS_MAX_QUEUES];
} rs_workers;

// The least and the most of a worker's time that any running job has had.
typedef struct {
    double least, most;
} rs_ages;

// From a link in a queue, or among the running jobs, to its job.
static inline rs_job *rs_job_at(rs_link *link) { return RS_OWNER(link, rs_job, link); }

// Gives all the worker's time that a job has had.
static inline double rs_job_used(const rs_job *job, double now) {
    return job->running ? job->used + (now - job->since) : job->used;
}

// Whether a new job would have to wait.
static inline bool rs_workers_all_busy(const rs_workers *workers) {
    return workers->busy >= workers->count;
}

// Makes `count` idle workers, and the empty queues that `settings` describes.
void rs_workers_init(rs_workers *workers, const rs_settings *settings, uint32_t count);
// Puts a job at the back of its queue.
void rs_workers_submit(rs_workers *workers, rs_job *job, double now);
// Gives a free worker the job with the best claim, and returns it. NULL if there is no such worker
// or job.
rs_job *rs_workers_dispatch(rs_workers *workers, double now);
// Takes a job out, whether it runs or waits, and adds its last slice to its `used`.
void rs_workers_remove(rs_workers *workers, rs_job *job, double now);
// Sends a running job to the back of its queue.
void rs_workers_preempt(rs_workers *workers, rs_job *job, double now);

// Gives when a running job's quantum is used up.
double rs_workers_slice_end(const rs_workers *workers, const rs_job *job);
// Gives the running job of the lowest priority, if a higher one waits, and otherwise NULL.
rs_job *rs_workers_outranked(const rs_workers *workers);
// Whether a running job whose caller still waits has used its quantum, or is outranked.
bool rs_workers_should_yield(const rs_workers *workers, const rs_job *job, double now);

// Gives the ages of the running jobs, of which there must be one.
rs_ages rs_workers_ages(const rs_workers *workers, double now);
// Gives the first job in a queue that has never run, or NULL.
rs_job *rs_workers_oldest_unstarted(const rs_workers *workers, unsigned queue);
// Gives the seconds of work that a queue's jobs, waiting and running, are still expected to need.
double rs_workers_work_left(const rs_workers *workers, unsigned queue, double now);
