#include "engine/loads.h"

#include <math.h>
#include <stdlib.h>

bool rs_loads_init(rs_loads *loads, const rs_workers *workers, const uint8_t *groups) {
    const rs_settings *settings = workers->settings;
    uint32_t places = settings->locality_count + 1;
    uint32_t count = settings->counted ? settings->service_count * places : settings->queue_count;
    *loads = (rs_loads){workers, calloc(count, sizeof(rs_report)), count};
    if (!loads->reports)
        return false;
    bool any = false;
    for (uint32_t i = 0; i < count; i++) {
        rs_report *report = &loads->reports[i];
        *report = settings->counted
                      ? (rs_report){groups[i], .service = i / places, .locality = i % places}
                      : (rs_report){true, .queue = i};
        report->reported_at = report->stamped_at = -INFINITY;
        any |= report->active;
    }
    loads->reports[0].active |= !any;
    return true;
}

void rs_loads_free(rs_loads *loads) { free(loads->reports); }

rs_report *rs_loads_report_for(const rs_loads *loads, const rs_header *header) {
    const rs_settings *settings = loads->workers->settings;
    if (!settings->counted)
        return &loads->reports[header->queue];
    rs_report *report =
        &loads->reports[header->service * (settings->locality_count + 1) + header->locality];
    report->active = true; // a server can be added to a group while it runs
    return report;
}

uint32_t rs_loads_held(const rs_loads *loads) {
    uint32_t held = 0;
    for (unsigned queue = 0; queue < loads->workers->settings->queue_count; queue++)
        held += loads->workers->queues[queue].load;
    return held;
}

void rs_loads_state(rs_loads *loads, rs_header *header, double now) {
    const rs_workers *workers = loads->workers;
    const rs_settings *settings = workers->settings;
    rs_report *report = rs_loads_report_for(loads, header);
    report->reported_at = now;
    header->flags = report->stamp ? RS_FLAG_COUNTED : 0;
    double load = workers->queues[header->queue].load;
    if (settings->counted) {
        report->held = rs_loads_held(loads);
        load = report->stamp ? (uint16_t)(report->held - report->stamp) : report->held;
    } else if (settings->reports_work_left) {
        load = rs_workers_work_left(workers, header->queue, now) * 1e6 / settings->time_scale /
               workers->count;
    } else if (settings->reports_per_worker) {
        load = load * RS_PER_WORKER_SCALE / workers->count;
    }
    header->load = (uint16_t)fmin(load, RS_MAX_LOAD);
}
