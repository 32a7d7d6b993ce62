#include "engine/timers.h"

#include <math.h>
#include <stdbool.h>

static bool is_before(const rs_timer *one, const rs_timer *other) {
    return one->when < other->when || (one->when == other->when && one->order < other->order);
}

static void put(rs_timers *timers, rs_timer *timer, uint32_t place) {
    timers->heap[place] = timer;
    timer->place = place;
}

// Puts `timer` into the hole at `place`, after moving that hole up or down to where it belongs.
static void sift(rs_timers *timers, rs_timer *timer, uint32_t place) {
    rs_timer **heap = timers->heap;
    while (place > 1 && is_before(timer, heap[place / 2])) {
        put(timers, heap[place / 2], place);
        place /= 2;
    }
    while (2 * place <= timers->count) {
        uint32_t child = 2 * place;
        if (child < timers->count && is_before(heap[child + 1], heap[child]))
            child++;
        if (!is_before(heap[child], timer))
            break;
        put(timers, heap[child], place);
        place = child;
    }
    put(timers, timer, place);
}

void rs_timers_set(rs_timers *timers, rs_timer *timer, double when) {
    timer->when = when;
    sift(timers, timer, timer->place ? timer->place : ++timers->count);
}

void rs_timers_clear(rs_timers *timers, rs_timer *timer) {
    if (!timer->place)
        return;
    rs_timer *last = timers->heap[timers->count--];
    if (last != timer)
        sift(timers, last, timer->place);
    timer->place = 0;
}

double rs_timers_next(const rs_timers *timers) {
    return timers->count ? rs_timers_first(timers)->when : INFINITY;
}
