// What a server remembers of each request, so that no duplicate runs twice. It is bounded.
#pragma once
#include "engine/message.h"
#include "engine/workers.h"

typedef enum { RS_IN_PIECES, RS_GIVEN_UP, RS_ADMITTED, RS_DONE } rs_stage;

// One step of one caller's request.
typedef struct rs_record {
    rs_link recency;
    struct rs_record *same_bucket;
    rs_header header; // with the caller's address and port
    uint8_t stage, status;
    uint8_t handed_back; // `hand_backs` as this server last sent it
    double touched;
    rs_message message; // the request, and then its answer
    rs_job *job;        // only while it is admitted, since most records are of answered requests
} rs_record;

typedef struct {
    rs_job job;
    rs_record *record;
    double work; // the application's to use
} rs_task;

typedef struct {
    rs_pool records, tasks, pieces;
    rs_record **buckets;
    size_t mask;
    rs_link recency; // the least recent first
    double max_age;
} rs_cache;

static inline rs_task *rs_task_of(rs_job *job) { return RS_OWNER(job, rs_task, job); }
static inline rs_record *rs_record_of(rs_job *job) { return rs_task_of(job)->record; }

bool rs_cache_init(rs_cache *cache, size_t records, double max_age);
void rs_cache_free(rs_cache *cache);
rs_record *rs_cache_find(const rs_cache *cache, const rs_header *header);
// Finds or makes the record. NULL only if every record is of an admitted request.
rs_record *rs_cache_open(rs_cache *cache, const rs_header *header, double now);
void rs_cache_give_job(rs_cache *cache, rs_record *record, rs_job job);
void rs_cache_end_job(rs_cache *cache, rs_record *record);
// Forgets the least recent, other than `spared`, until `pieces` are free or none can go.
void rs_cache_make_room(rs_cache *cache, size_t pieces, const rs_record *spared);
bool rs_cache_all_answered(const rs_cache *cache, const rs_header *header);
// Whether a request heard from after `since` has packets or steps still to come.
bool rs_cache_expects_more(const rs_cache *cache, double since);
