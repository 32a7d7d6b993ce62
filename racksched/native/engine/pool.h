// Items of one size, reserved at the start. Pages that are never needed are never touched.
#pragma once
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    char *memory;
    void *returned;
    size_t item_size, capacity, touched, available;
} rs_pool;

static inline bool rs_pool_init(rs_pool *pool, size_t item_size, size_t capacity) {
    *pool = (rs_pool){calloc(capacity, item_size), NULL, item_size, capacity, 0, capacity};
    return pool->memory != NULL;
}

// NULL if there is none left.
static inline void *rs_pool_take(rs_pool *pool) {
    if (!pool->available)
        return NULL;
    pool->available--;
    void *item = pool->returned;
    if (!item)
        return pool->memory + pool->item_size * pool->touched++;
    memcpy(&pool->returned, item, sizeof item);
    return item;
}

static inline void rs_pool_give(rs_pool *pool, void *item) {
    memcpy(item, &pool->returned, sizeof item);
    pool->returned = item;
    pool->available++;
}

static inline void rs_pool_free(rs_pool *pool) { free(pool->memory); }
