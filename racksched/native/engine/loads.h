// What a server tells the switch of its load, and when it last did.
#pragma once
#include "engine/workers.h"
#include "wire.h"

// What one heartbeat is about: a queue or, where the switch counts requests, a group.
typedef struct {
    bool active;
    uint8_t service, locality, queue;
    uint16_t stamp; // of the last first packet to arrive; 0 is none
    uint32_t held;  // as last stated
    double reported_at, stamped_at;
} rs_report;

typedef struct {
    const rs_workers *workers;
    rs_report *reports;
    uint32_t count;
} rs_loads;

// `groups` has a flag for each group that the server is in.
bool rs_loads_init(rs_loads *loads, const rs_workers *workers, const uint8_t *groups);
void rs_loads_free(rs_loads *loads);
rs_report *rs_loads_report_for(const rs_loads *loads, const rs_header *header);
uint32_t rs_loads_held(const rs_loads *loads);
// Fills in `load` and `flags`.
void rs_loads_state(rs_loads *loads, rs_header *header, double now);
