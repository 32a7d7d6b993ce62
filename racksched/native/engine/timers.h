// A heap of timers that live inside their owners.
#pragma once
#include <stdint.h>

typedef struct {
    double when;
    uint32_t place; // from 1; 0 while it is not set
} rs_timer;

typedef struct {
    rs_timer **heap; // from index 1, with room for every timer
    uint32_t count;
} rs_timers;

void rs_timers_set(rs_timers *timers, rs_timer *timer, double when);
void rs_timers_clear(rs_timers *timers, rs_timer *timer);
// Infinite if none is set. The timer itself is `heap[1]`.
double rs_timers_next(const rs_timers *timers);
