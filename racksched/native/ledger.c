#include "ledger.h"

bool rs_ledger_init(rs_ledger *ledger, size_t records, double max_age) {
    size_t buckets = 1;
    while (buckets < records)
        buckets *= 2;
    *ledger = (rs_ledger){.buckets = calloc(buckets, sizeof(rs_record *)), .max_age = max_age};
    rs_list_init(&ledger->recency);
    return ledger->buckets && rs_pool_init(&ledger->records, sizeof(rs_record), records) &&
           rs_pool_init(&ledger->tasks, sizeof(rs_task), records) &&
           rs_pool_init(&ledger->pieces, sizeof(rs_piece), RS_MAX_BYTES / sizeof(rs_piece));
}

void rs_ledger_free(rs_ledger *ledger) {
    free(ledger->buckets);
    rs_pool_free(&ledger->records);
    rs_pool_free(&ledger->tasks);
    rs_pool_free(&ledger->pieces);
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
static rs_record **place_of(const rs_ledger *ledger, const rs_header *header) {
    rs_record **place = &ledger->buckets[hash_of(header) & ledger->mask];
    while (*place && !same_key(&(*place)->header, header))
        place = &(*place)->same_bucket;
    return place;
}

// Only as many buckets are used as the records need, or rising IDs would touch every page.
static void double_buckets(rs_ledger *ledger) {
    size_t half = ledger->mask + 1;
    ledger->mask |= half;
    for (size_t low = 0; low < half; low++) {
        for (rs_record **place = &ledger->buckets[low]; *place;) {
            rs_record *record = *place;
            if (hash_of(&record->header) & half) {
                *place = record->same_bucket;
                record->same_bucket = ledger->buckets[low + half];
                ledger->buckets[low + half] = record;
            } else {
                place = &record->same_bucket;
            }
        }
    }
}

rs_record *rs_ledger_find(const rs_ledger *ledger, const rs_header *header) {
    return *place_of(ledger, header);
}

static rs_record *record_at(rs_link *link) { return RS_OWNER(link, rs_record, recency); }

static void make_most_recent(rs_ledger *ledger, rs_record *record) {
    rs_list_remove(&record->recency);
    rs_list_append(&ledger->recency, &record->recency);
}

static bool forget_oldest(rs_ledger *ledger, const rs_record *spared) {
    for (size_t left = ledger->records.capacity - ledger->records.available; left; left--) {
        rs_record *oldest = record_at(ledger->recency.next);
        if (oldest->stage == RS_ADMITTED || oldest == spared) {
            oldest->touched = record_at(ledger->recency.previous)->touched;
            make_most_recent(ledger, oldest);
            continue;
        }
        *place_of(ledger, &oldest->header) = oldest->same_bucket;
        rs_list_remove(&oldest->recency);
        rs_message_clear(&oldest->message, &ledger->pieces);
        rs_pool_give(&ledger->records, oldest);
        return true;
    }
    return false;
}

static void forget_stale(rs_ledger *ledger, double now) {
    while (!rs_list_empty(&ledger->recency)) {
        rs_record *oldest = record_at(ledger->recency.next);
        if (now - oldest->touched <= ledger->max_age)
            return;
        if (oldest->stage == RS_ADMITTED) {
            oldest->touched = now;
            make_most_recent(ledger, oldest);
        } else {
            forget_oldest(ledger, NULL);
        }
    }
}

rs_record *rs_ledger_open(rs_ledger *ledger, const rs_header *header, double now) {
    forget_stale(ledger, now);
    rs_record *record = rs_ledger_find(ledger, header);
    if (record) {
        make_most_recent(ledger, record);
    } else {
        if (!ledger->records.available)
            forget_oldest(ledger, NULL);
        record = rs_pool_take(&ledger->records);
        if (!record)
            return NULL;
        if (ledger->records.touched > ledger->mask + 1)
            double_buckets(ledger);
        *record = (rs_record){.header = *header};
        *place_of(ledger, header) = record;
        rs_list_append(&ledger->recency, &record->recency);
    }
    record->touched = now;
    return record;
}

// There is a task for every record, so one is always free.
void rs_ledger_give_job(rs_ledger *ledger, rs_record *record, rs_job job) {
    rs_task *task = rs_pool_take(&ledger->tasks);
    *task = (rs_task){.job = job, .record = record};
    record->job = &task->job;
}

void rs_ledger_end_job(rs_ledger *ledger, rs_record *record) {
    if (record->job)
        rs_pool_give(&ledger->tasks, rs_task_of(record->job));
    record->job = NULL;
}

void rs_ledger_make_room(rs_ledger *ledger, size_t pieces, const rs_record *spared) {
    while (ledger->pieces.available < pieces && forget_oldest(ledger, spared))
        continue;
}

bool rs_ledger_all_answered(const rs_ledger *ledger, const rs_header *header) {
    rs_header key = *header;
    for (unsigned step = header->step_count; step-- > 0;) {
        key.step_index = (uint8_t)step;
        const rs_record *record = rs_ledger_find(ledger, &key);
        if (!record || record->stage != RS_DONE)
            return false;
    }
    return true;
}

bool rs_ledger_expects_more(const rs_ledger *ledger, double since) {
    for (rs_link *at = ledger->recency.previous; at != &ledger->recency; at = at->previous) {
        const rs_record *record = record_at(at);
        if (record->touched < since)
            return false;
        if (record->stage != RS_GIVEN_UP && !rs_ledger_all_answered(ledger, &record->header))
            return true;
    }
    return false;
}
