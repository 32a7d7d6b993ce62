#include "loads.h"

#include <math.h>
#include <stdlib.h>

bool rs_loads_init(rs_loads *loads, const rs_workers *workers, const uint8_t *groups) {
    const rs_settings *settings = workers->settings;
    uint32_t places = settings->locality_count + 1;
    uint32_t count = settings->counted ? settings->service_count * places : settings->queue_count;
    *loads = (rs_loads){workers, calloc(count, sizeof(rs_topic)), count};
    if (!loads->topics)
        return false;
    bool any = false;
    for (uint32_t i = 0; i < count; i++) {
        rs_topic *topic = &loads->topics[i];
        *topic = settings->counted
                     ? (rs_topic){groups[i], .service = i / places, .locality = i % places}
                     : (rs_topic){true, .queue = i};
        topic->reported_at = topic->stamped_at = -INFINITY;
        any |= topic->active;
    }
    loads->topics[0].active |= !any;
    return true;
}

void rs_loads_free(rs_loads *loads) { free(loads->topics); }

rs_topic *rs_loads_topic(const rs_loads *loads, const rs_header *header) {
    const rs_settings *settings = loads->workers->settings;
    if (!settings->counted)
        return &loads->topics[header->queue];
    rs_topic *topic =
        &loads->topics[header->service * (settings->locality_count + 1) + header->locality];
    topic->active = true; // a server can be added to a group while it runs
    return topic;
}

uint32_t rs_loads_held(const rs_loads *loads) {
    uint32_t held = 0;
    for (unsigned queue = 0; queue < loads->workers->settings->queue_count; queue++)
        held += loads->workers->lanes[queue].load;
    return held;
}

void rs_loads_state(rs_loads *loads, rs_header *header, double now) {
    const rs_workers *workers = loads->workers;
    const rs_settings *settings = workers->settings;
    rs_topic *topic = rs_loads_topic(loads, header);
    topic->reported_at = now;
    header->flags = topic->stamp ? RS_FLAG_COUNTED : 0;
    double load = workers->lanes[header->queue].load;
    if (settings->counted) {
        topic->held = rs_loads_held(loads);
        load = topic->stamp ? (uint16_t)(topic->held - topic->stamp) : topic->held;
    } else if (settings->reports_work_left) {
        load = rs_workers_work_left(workers, header->queue, now) * 1e6 / settings->time_scale /
               workers->count;
    } else if (settings->reports_per_worker) {
        load = load * RS_PER_WORKER_SCALE / workers->count;
    }
    header->load = (uint16_t)fmin(load, RS_MAX_LOAD);
}
