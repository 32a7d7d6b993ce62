#include "engine/cache.h"

// 2^64 over the golden ratio: multiplying by it mixes every bit of a number into the top ones.
static const uint64_t FIBONACCI_HASH = 0x9E3779B97F4A7C15U;
enum { SMALLEST_PAGE = 4096 };

static size_t power_of_two_from(size_t least) {
    size_t power = 1;
    while (power < least)
        power *= 2;
    return power;
}

bool rs_cache_init(rs_cache *cache, const rs_server *server, size_t max_jobs, double max_age) {
    // Two full lists, the admitted requests, and the one record that is open.
    size_t records = 2 * (size_t)server->max_records + max_jobs + 1;
    *cache = (rs_cache){.buckets = calloc(power_of_two_from(records), sizeof(rs_record *)),
                        .max_records = server->max_records,
                        .max_bytes = server->max_bytes,
                        .max_age = max_age};
    for (int list = 0; list < RS_LISTS; list++)
        rs_list_init(&cache->lists[list].records);
    return cache->buckets && rs_pool_init(&cache->records, sizeof(rs_record), records) &&
           rs_pool_init(&cache->tasks, sizeof(rs_task), max_jobs);
}

void rs_cache_free(rs_cache *cache) {
    free(cache->buckets);
    rs_pool_free(&cache->records);
    rs_pool_free(&cache->tasks);
    rs_chunks_free(&cache->chunks);
}

static void touch_pages(void *zeroed, size_t size) {
    volatile char *bytes = zeroed; // or the compiler might skip writing zeros over zeros
    for (size_t at = 0; at < size; at += SMALLEST_PAGE)
        bytes[at] = 0;
}

void rs_cache_prefault(rs_cache *cache) {
    touch_pages(cache->records.memory, cache->max_records * sizeof(rs_record));
    touch_pages(cache->buckets, power_of_two_from(cache->max_records) * sizeof(rs_record *));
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
    // The request ID is added and not mixed in. A caller's IDs count up, so requests that are
    // close in time then get buckets in the same cache line.
    return (caller * FIBONACCI_HASH >> 40) + header->request_id;
}

// Gives the pointer to the record with this key, or to the NULL at the end of its bucket.
static rs_record **place_of(const rs_cache *cache, const rs_header *header) {
    rs_record **place = &cache->buckets[hash_of(header) & cache->mask];
    while (*place && !same_key(&(*place)->header, header))
        place = &(*place)->same_bucket;
    return place;
}

// Only as many buckets are used as the records need. Otherwise rising request IDs would touch
// every page of buckets, and a quiet server would take as much memory for them as a busy one.
static void double_buckets(rs_cache *cache) {
    size_t half = cache->mask + 1;
    cache->mask |= half;
    for (size_t low = 0; low < half; low++) {
        rs_record **place = &cache->buckets[low];
        while (*place) {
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

static rs_record *record_at(rs_link *link) { return RS_OWNER(link, rs_record, link); }

static void take_out_of_list(rs_cache *cache, rs_record *record) {
    if (record->list == RS_NO_LIST)
        return;
    rs_lru *list = &cache->lists[record->list];
    rs_list_remove(&record->link);
    list->count--;
    list->bytes -= record->charged;
    record->list = RS_NO_LIST;
}

static void forget_oldest(rs_cache *cache, rs_lru *list) {
    rs_record *oldest = record_at(list->records.next);
    take_out_of_list(cache, oldest);
    *place_of(cache, &oldest->header) = oldest->same_bucket;
    rs_message_clear(&oldest->message, &cache->chunks);
    rs_pool_give(&cache->records, oldest);
}

void rs_cache_forget_stale(rs_cache *cache, double now) {
    for (int name = RS_UNFINISHED; name <= RS_FINISHED; name++) {
        rs_lru *list = &cache->lists[name];
        while (list->count && now - record_at(list->records.next)->touched > cache->max_age)
            forget_oldest(cache, list);
    }
}

rs_record *rs_cache_open(rs_cache *cache, const rs_header *header, double now) {
    rs_cache_forget_stale(cache, now);
    rs_record *record = *place_of(cache, header);
    if (record) {
        take_out_of_list(cache, record);
        return record;
    }
    record = rs_pool_take(&cache->records);
    if (cache->records.touched > cache->mask + 1)
        double_buckets(cache);
    *record = (rs_record){.header = *header, .stage = RS_IN_PIECES};
    *place_of(cache, header) = record;
    return record;
}

void rs_cache_keep(rs_cache *cache, rs_record *record, double now) {
    take_out_of_list(cache, record);
    if (record->stage == RS_ADMITTED)
        return;
    record->touched = now;
    record->list = RS_FINISHED;
    record->charged = record->message.size;
    if (record->stage == RS_IN_PIECES) {
        record->list = RS_UNFINISHED;
        record->charged += record->message.held * RS_PIECE_OVERHEAD;
    }
    rs_lru *list = &cache->lists[record->list];
    rs_list_append(&list->records, &record->link);
    list->count++;
    list->bytes += record->charged;
    while (list->count > 1 && (list->count > cache->max_records || list->bytes > cache->max_bytes))
        forget_oldest(cache, list);
}

void rs_cache_give_job(rs_cache *cache, rs_record *record, rs_job job) {
    rs_task *task = rs_pool_take(&cache->tasks);
    *task = (rs_task){.job = job, .record = record};
    record->job = &task->job;
    record->stage = RS_ADMITTED;
}

void rs_cache_end_job(rs_cache *cache, rs_record *record) {
    if (record->job)
        rs_pool_give(&cache->tasks, rs_task_of(record->job));
    record->job = NULL;
}

bool rs_cache_all_answered(const rs_cache *cache, const rs_header *header) {
    rs_header key = *header;
    // From the last step, which is the likeliest to be missing.
    for (int step = header->step_count - 1; step >= 0; step--) {
        key.step_index = (uint8_t)step;
        const rs_record *record = *place_of(cache, &key);
        if (!record || record->stage != RS_DONE)
            return false;
    }
    return true;
}

bool rs_cache_expects_more(const rs_cache *cache, double since) {
    for (int name = RS_UNFINISHED; name <= RS_FINISHED; name++) {
        const rs_link *end = &cache->lists[name].records;
        for (rs_link *at = end->previous; at != end; at = at->previous) {
            const rs_record *record = record_at(at);
            if (record->touched < since)
                break;
            if (record->stage != RS_GIVEN_BACK && !rs_cache_all_answered(cache, &record->header))
                return true;
        }
    }
    return false;
}
