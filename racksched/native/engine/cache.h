// What a server remembers of each request, so that a duplicate is answered and not run again.
//
// Unfinished requests and finished ones are kept apart, each within its own limits, and a request
// that waits or runs counts against neither. So no amount of new work pushes out an answer; only
// newer answers and age do. server_agent/cache.py does the same in Python.
#pragma once
#include "engine/message.h"
#include "engine/pool.h"
#include "engine/workers.h"

typedef enum {
    RS_IN_PIECES,  // some of its packets have yet to come
    RS_GIVEN_BACK, // it was handed back to the switch
    RS_ADMITTED,   // it waits for a worker, or runs
    RS_DONE,       // it has an answer
} rs_stage;

// The cache's lists. A record is in none while it is admitted, or is being worked on.
typedef enum { RS_NO_LIST, RS_UNFINISHED, RS_FINISHED, RS_LISTS } rs_list_name;

// One step of one caller's request.
typedef struct rs_record {
    rs_link link;
    struct rs_record *same_bucket;
    rs_header header;    // of the request, with the caller's address and port
    uint8_t stage;       // an rs_stage
    uint8_t handed_back; // `hand_backs` as this server last sent it
    uint8_t status;      // of the answer
    uint8_t packets;     // that the answer is cut into
    uint16_t execution;  // tells the answer's packets from those of another run of the request
    uint8_t list;        // an rs_list_name
    uint32_t charged;    // bytes that it counts for in that list
    double touched;
    rs_message message; // the request, and later its answer
    rs_job *job;        // only while it is admitted, since most records are of answered requests
} rs_record;

// A job, with the record of its request.
typedef struct {
    rs_job job;
    rs_record *record;
    // For synthetic servers: the seconds of work that were left when the job had had `measured_at`
    // seconds of a worker.
    bool measured;
    double work_left, measured_at;
} rs_task;

typedef struct {
    rs_link records; // the least recently used first
    size_t count, bytes;
} rs_lru;

typedef struct {
    rs_pool records, tasks;
    rs_chunks chunks;
    rs_record **buckets;
    size_t mask; // one less than the buckets in use
    rs_lru lists[RS_LISTS];
    size_t max_records, max_bytes; // for each list
    double max_age;
} rs_cache;

// From an admitted request's job to its task and to its record.
static inline rs_task *rs_task_of(rs_job *job) { return RS_OWNER(job, rs_task, job); }
static inline rs_record *rs_record_of(rs_job *job) { return rs_task_of(job)->record; }

// Makes an empty cache within the server's limits, with room for `max_jobs` admitted requests as
// well. False if there is no memory. Free it either way.
bool rs_cache_init(rs_cache *cache, const rs_server *server, size_t max_jobs, double max_age);
// Frees a cache, or one that is all zeros.
void rs_cache_free(rs_cache *cache);
// Takes the memory for a full list of short answers now, instead of by a page fault here and there.
// The cache must be new.
void rs_cache_prefault(rs_cache *cache);

// Finds or makes the record of a packet's request. It is safe from being forgotten until it is
// passed to rs_cache_keep, which must happen before another is opened.
rs_record *rs_cache_open(rs_cache *cache, const rs_header *header, double now);
// Files a record as the most recent of its stage, and forgets the oldest until the rest fit.
void rs_cache_keep(rs_cache *cache, rs_record *record, double now);
// Forgets the records that have not been used for `max_age`.
void rs_cache_forget_stale(rs_cache *cache, double now);

// Makes an open record an admitted one, with a copy of `job`.
void rs_cache_give_job(rs_cache *cache, rs_record *record, rs_job job);
// Frees a record's job, if it has one.
void rs_cache_end_job(rs_cache *cache, rs_record *record);

// Whether every step that shares this request's ID has an answer.
bool rs_cache_all_answered(const rs_cache *cache, const rs_header *header);
// Whether a request that was heard of at `since` or later has packets or steps still to come.
bool rs_cache_expects_more(const rs_cache *cache, double since);
