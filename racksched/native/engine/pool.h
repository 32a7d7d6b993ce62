// A fixed number of items of one size, so that serving a request needs no call to malloc.
// The address space is reserved at the start, but a page costs memory only once it is used.
#pragma once
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    char *memory;
    void *returned; // the items that were given back; each starts with a pointer to the next
    size_t item_size, capacity;
    size_t touched; // how many items have ever been handed out, from the start of `memory`
    size_t available;
} rs_pool;

// Reserves `capacity` items, each at least as large as a pointer. False if there is no memory.
static inline bool rs_pool_init(rs_pool *pool, size_t item_size, size_t capacity) {
    *pool = (rs_pool){.memory = calloc(capacity, item_size),
                      .item_size = item_size,
                      .capacity = capacity,
                      .available = capacity};
    return pool->memory != NULL;
}

// Gives an item with undefined contents, or NULL if there is none left.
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

// Gives back an item that rs_pool_take gave.
static inline void rs_pool_give(rs_pool *pool, void *item) {
    memcpy(item, &pool->returned, sizeof item);
    pool->returned = item;
    pool->available++;
}

// Frees all the items, given back or not.
static inline void rs_pool_free(rs_pool *pool) { free(pool->memory); }
