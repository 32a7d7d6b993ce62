// A server's queues, and its workers: permits to run, which a job gives back at a checkpoint.
#pragma once
#include "engine/list.h"
#include "structs.h"

enum { RS_MAX_QUEUES = 16 };

typedef struct {
    rs_link link;
    double cost;  // expected seconds of work
    double used;  // before its current slice
    double since; // when it last began to run or to wait
    double deadline;
    void *owner; // the application's, for a job that it has taken up
    uint8_t queue;
    bool running, started;
} rs_job;

typedef struct {
    rs_link waiting;
    uint32_t length, load;
    double served;      // worker time over weight
    double now_serving; // `served` of the last pick among queues of this priority
} rs_queue_state;

typedef struct {
    const rs_settings *settings;
    uint32_t count, busy;
    bool fair;
    double unsliced_until;
    rs_link running;
    rs_queue_state queues[RS_MAX_QUEUES];
} rs_workers;

static inline rs_job *rs_job_at(rs_link *link) { return RS_OWNER(link, rs_job, link); }

static inline bool rs_workers_all_busy(const rs_workers *workers) {
    return workers->busy >= workers->count;
}

void rs_workers_init(rs_workers *workers, const rs_settings *settings, uint32_t count);
void rs_workers_submit(rs_workers *workers, rs_job *job, double now);
// Gives a free worker the job with the best claim. NULL if there is no such worker or job.
rs_job *rs_workers_dispatch(rs_workers *workers, double now);
// Whether it is running or waiting.
void rs_workers_remove(rs_workers *workers, rs_job *job, double now);
// Sends a running job to the back of its queue.
void rs_workers_preempt(rs_workers *workers, rs_job *job, double now);
// When a running job's quantum is used up.
double rs_workers_slice_end(const rs_workers *workers, const rs_job *job);
// The running job of the lowest priority, if a higher one waits.
rs_job *rs_workers_outranked(const rs_workers *workers);
// Whether a running job that is still wanted has used its quantum, or is outranked.
bool rs_workers_should_yield(const rs_workers *workers, const rs_job *job, double now);
// The time that the running jobs have had.
typedef struct {
    double least, most;
} rs_ages;
rs_ages rs_workers_ages(const rs_workers *workers, double now);
rs_job *rs_workers_oldest_unstarted(const rs_workers *workers, unsigned queue);
double rs_workers_work_left(const rs_workers *workers, unsigned queue, double now);
