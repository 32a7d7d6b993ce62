#include "engine/cache.h"

bool rs_cache_init(rs_cache *cache, size_t records, double max_age) {
    size_t buckets = 1;
    while (buckets < records)
        buckets *= 2;
    *cache = (rs_cache){.buckets = calloc(buckets, sizeof(rs_record *)), .max_age = max_age};
    rs_list_init(&cache->recency);
    return cache->buckets && rs_pool_init(&cache->records, sizeof(rs_record), records) &&
           rs_pool_init(&cache->tasks, sizeof(rs_task), records) &&
           rs_pool_init(&cache->pieces, sizeof(rs_piece), RS_MAX_BYTES / sizeof(rs_piece));
}

void rs_cache_free(rs_cache *cache) {
    free(cache->buckets);
    rs_pool_free(&cache->records);
    rs_pool_free(&cache->tasks);
    rs_pool_free(&cache->pieces);
}

// Processes on one host share a client ID, so the address and port are part of the key.
static bool same_key(const rs_header *a, const rs_header *b) {
    return a->request_id == b->request_id && a->client_id == b->client_id &&
           a->step_index == b->step_index && a->client_port == b->client_port &&
           a->client_address == b->client_address;
}

static size_t hash_of(const rs_header *header) {
    uint64_t caller = (uint64_t)header->client_address << 32 | (uint64_t)header->client_port << 16 |
                      (uint64_t)(header->client_id ^ header->step_index << 8);
    // A caller's IDs count up, so neighbours in time share cache lines.
    return (caller * 0x9E3779B97F4A7C15U >> 40) + header->request_id;
}

// The pointer to the record with this key, or to the NULL at the end of its bucket.
static rs_record **place_of(const rs_cache *cache, const rs_header *header) {
    rs_record **place = &cache->buckets[hash_of(header) & cache->mask];
    while (*place && !same_key(&(*place)->header, header))
        place = &(*place)->same_bucket;
    return place;
}

// Only as many buckets are used as the records need, or rising IDs would touch every page.
static void double_buckets(rs_cache *cache) {
    size_t half = cache->mask + 1;
    cache->mask |= half;
    for (size_t low = 0; low < half; low++) {
        for (rs_record **place = &cache->buckets[low]; *place;) {
            rs_record *record = *place;
            if (hash_of(&record->header) & half) {
                *place = record->same_bucket;
                record->same_bucket = cache->buckets[low + half];
                cache->buckets[low + half] = record;
            } else {
                place = &record->same_bucket;
            }
        }
    }
}

rs_record *rs_cache_find(const rs_cache *cache, const rs_header *header) {
    return *place_of(cache, header);
}

static rs_record *record_at(rs_link *link) { return RS_OWNER(link, rs_record, recency); }

static void make_most_recent(rs_cache *cache, rs_record *record) {
    rs_list_remove(&record->recency);
    rs_list_append(&cache->recency, &record->recency);
}

static bool forget_oldest(rs_cache *cache, const rs_record *spared) {
    for (size_t left = cache->records.capacity - cache->records.available; left; left--) {
        rs_record *oldest = record_at(cache->recency.next);
        if (oldest->stage == RS_ADMITTED || oldest == spared) {
            oldest->touched = record_at(cache->recency.previous)->touched;
            make_most_recent(cache, oldest);
            continue;
        }
        *place_of(cache, &oldest->header) = oldest->same_bucket;
        rs_list_remove(&oldest->recency);
        rs_message_clear(&oldest->message, &cache->pieces);
        rs_pool_give(&cache->records, oldest);
        return true;
    }
    return false;
}

static void forget_stale(rs_cache *cache, double now) {
    while (!rs_list_empty(&cache->recency)) {
        rs_record *oldest = record_at(cache->recency.next);
        if (now - oldest->touched <= cache->max_age)
            return;
        if (oldest->stage == RS_ADMITTED) {
            oldest->touched = now;
            make_most_recent(cache, oldest);
        } else {
            forget_oldest(cache, NULL);
        }
    }
}

rs_record *rs_cache_open(rs_cache *cache, const rs_header *header, double now) {
    forget_stale(cache, now);
    rs_record *record = rs_cache_find(cache, header);
    if (record) {
        make_most_recent(cache, record);
    } else {
        if (!cache->records.available)
            forget_oldest(cache, NULL);
        record = rs_pool_take(&cache->records);
        if (!record)
            return NULL;
        if (cache->records.touched > cache->mask + 1)
            double_buckets(cache);
        *record = (rs_record){.header = *header};
        *place_of(cache, header) = record;
        rs_list_append(&cache->recency, &record->recency);
    }
    record->touched = now;
    return record;
}

// There is a task for every record, so one is always free.
void rs_cache_give_job(rs_cache *cache, rs_record *record, rs_job job) {
    rs_task *task = rs_pool_take(&cache->tasks);
    *task = (rs_task){.job = job, .record = record};
    record->job = &task->job;
}

void rs_cache_end_job(rs_cache *cache, rs_record *record) {
    if (record->job)
        rs_pool_give(&cache->tasks, rs_task_of(record->job));
    record->job = NULL;
}

void rs_cache_make_room(rs_cache *cache, size_t pieces, const rs_record *spared) {
    while (cache->pieces.available < pieces && forget_oldest(cache, spared))
        continue;
}

bool rs_cache_all_answered(const rs_cache *cache, const rs_header *header) {
    rs_header key = *header;
    for (unsigned step = header->step_count; step-- > 0;) {
        key.step_index = (uint8_t)step;
        const rs_record *record = rs_cache_find(cache, &key);
        if (!record || record->stage != RS_DONE)
            return false;
    }
    return true;
}

bool rs_cache_expects_more(const rs_cache *cache, double since) {
    for (rs_link *at = cache->recency.previous; at != &cache->recency; at = at->previous) {
        const rs_record *record = record_at(at);
        if (record->touched < since)
            return false;
        if (record->stage != RS_GIVEN_UP && !rs_cache_all_answered(cache, &record->header))
            return true;
    }
    return false;
}
