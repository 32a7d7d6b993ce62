#include "engine/timers.h"

#include <math.h>

static void put(rs_timers *timers, rs_timer *timer, uint32_t place) {
    timers->heap[place] = timer;
    timer->place = place;
}

static void settle(rs_timers *timers, rs_timer *timer, uint32_t place) {
    rs_timer **heap = timers->heap;
    for (; place > 1 && heap[place / 2]->when > timer->when; place /= 2)
        put(timers, heap[place / 2], place);
    for (uint32_t child; (child = 2 * place) <= timers->count; place = child) {
        child += child < timers->count && heap[child + 1]->when < heap[child]->when;
        if (heap[child]->when >= timer->when)
            break;
        put(timers, heap[child], place);
    }
    put(timers, timer, place);
}

void rs_timers_set(rs_timers *timers, rs_timer *timer, double when) {
    timer->when = when;
    settle(timers, timer, timer->place ? timer->place : ++timers->count);
}

void rs_timers_clear(rs_timers *timers, rs_timer *timer) {
    if (!timer->place)
        return;
    rs_timer *last = timers->heap[timers->count--];
    if (last != timer)
        settle(timers, last, timer->place);
    timer->place = 0;
}

double rs_timers_next(const rs_timers *timers) {
    return timers->count ? timers->heap[1]->when : INFINITY;
}
