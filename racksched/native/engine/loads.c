#include "engine/loads.h"

#include <math.h>
#include <stdlib.h>

// Each service has a group for each locality, and one for "anywhere".
static uint32_t groups_in_a_service(const rs_settings *settings) {
    return settings->locality_count + 1;
}

bool rs_loads_init(rs_loads *loads, const rs_workers *workers, const uint8_t *groups) {
    const rs_settings *settings = workers->settings;
    uint32_t each = groups_in_a_service(settings);
    uint32_t count = settings->counted ? settings->service_count * each : settings->queue_count;
    *loads = (rs_loads){workers, calloc(count, sizeof(rs_report)), count};
    if (!loads->reports)
        return false;
    bool any_active = false;
    for (uint32_t i = 0; i < count; i++) {
        rs_report *report = &loads->reports[i];
        if (settings->counted) {
            *report = (rs_report){.service = i / each, .locality = i % each};
            report->active = groups[i] && settings->services[report->service].port;
        } else {
            *report = (rs_report){.active = true, .service = settings->first_service, .queue = i};
        }
        report->reported_at = report->stamped_at = -INFINITY;
        any_active |= report->active;
    }
    // A server in no group still needs a heartbeat, or the controller would never let it join one.
    if (!any_active)
        loads->reports[(size_t)settings->first_service * each].active = true;
    return true;
}

void rs_loads_free(rs_loads *loads) { free(loads->reports); }

rs_report *rs_loads_report_for(const rs_loads *loads, const rs_header *header) {
    const rs_settings *settings = loads->workers->settings;
    if (!settings->counted)
        return &loads->reports[header->queue];
    rs_report *report =
        &loads->reports[header->service * groups_in_a_service(settings) + header->locality];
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
        double seconds = rs_workers_work_left(workers, header->queue, now);
        load = seconds * 1e6 / settings->time_scale / workers->count;
    } else if (settings->reports_per_worker) {
        load = load * RS_PER_WORKER_SCALE / workers->count;
    }
    header->load = (uint16_t)fmin(load, RS_MAX_LOAD);
}
