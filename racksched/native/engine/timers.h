// A binary heap of timers that live inside their owners: a caller's retries, a server's deadlines.
#pragma once
#include <stdint.h>

typedef struct {
    double when;
    uint64_t order; // set by the owner: of two timers for the same time, the lower is due first
    uint32_t place; // its index in the heap, or 0 while it is not set
} rs_timer;

typedef struct {
    rs_timer **heap; // starts at index 1; the owner gives it room for every timer
    uint32_t count;
} rs_timers;

// Sets a timer, or moves one that is already set.
void rs_timers_set(rs_timers *timers, rs_timer *timer, double when);
// Unsets a timer. It does nothing if the timer is not set.
void rs_timers_clear(rs_timers *timers, rs_timer *timer);
// Gives when the first timer is due, or infinity if none is set.
double rs_timers_next(const rs_timers *timers);
// Gives the timer that is due first. At least one must be set.
static inline rs_timer *rs_timers_first(const rs_timers *timers) { return timers->heap[1]; }
