// What a server tells the switch about its load, and when it last did.
// server_agent/loads.py does the same in Python, and docs/wire-format.md explains stamps.
#pragma once
#include "engine/workers.h"
#include "wire.h"

// One of the loads that a server keeps the switch told of. There is one for each queue or, where
// the switch counts requests, one for each group.
typedef struct {
    bool active; // false for a group that this server is not in
    uint8_t service, locality, queue;
    uint16_t stamp; // from the last first packet to arrive; 0 is none
    uint32_t held;  // the count of requests that the switch was last told
    double reported_at, stamped_at;
} rs_report;

typedef struct {
    const rs_workers *workers;
    rs_report *reports;
    uint32_t count;
} rs_loads;

// `groups` has a flag for each of the rack's groups: whether the server is in it. False if there
// is no memory.
bool rs_loads_init(rs_loads *loads, const rs_workers *workers, const uint8_t *groups);
// Frees the loads, or ones that are all zeros.
void rs_loads_free(rs_loads *loads);
// Gives the report that covers a packet's queue or group.
rs_report *rs_loads_report_for(const rs_loads *loads, const rs_header *header);
// Gives the requests that wait or run, in all queues.
uint32_t rs_loads_held(const rs_loads *loads);
// Fills in `load` and `flags` of a packet that is about to be sent.
void rs_loads_state(rs_loads *loads, rs_header *header, double now);
