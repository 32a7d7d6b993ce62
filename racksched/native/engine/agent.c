#include "engine/agent.h"

#include <errno.h>
#include <math.h>

#include "engine/replies.h"

int rs_agent_init(rs_agent *agent, const rs_settings *settings, rs_server *server, rs_io *io) {
    *agent = (rs_agent){.settings = settings,
                        .server = server,
                        .io = io,
                        .last_reply = -INFINITY,
                        .leaving_since = INFINITY};
    if (settings->queue_count > RS_MAX_QUEUES)
        return EINVAL;
    rs_workers_init(&agent->workers, settings, server->workers);
    rs_journal_open(&agent->journal, server->journal);
    if (!rs_loads_init(&agent->loads, &agent->workers, server->groups) ||
        !rs_cache_init(&agent->cache, server->records, settings->max_age))
        return ENOMEM;
    return agent->journal.error;
}

void rs_agent_free(rs_agent *agent) {
    rs_journal_close(&agent->journal);
    rs_loads_free(&agent->loads);
    rs_cache_free(&agent->cache);
}

// Answers a request that has not run and never will, and counts it.
static void turn_away(rs_agent *agent, rs_record *record, uint8_t status, const char *why,
                      uint64_t *count, double now) {
    if (record->job) {
        rs_workers_remove(&agent->workers, record->job, now);
        if (record->job->owner)
            agent->dropped(agent, record->job);
    }
    ++*count;
    rs_send_answer(agent, record, status, (const uint8_t *)why, strlen(why), false, now);
}

static void refuse_as_late(rs_agent *agent, rs_record *record, double now) {
    turn_away(agent, record, RS_OVERLOADED, RS_REFUSED_DEADLINE,
              &agent->server->counts.refused_deadline, now);
}

static void expire(rs_agent *agent, rs_record *record, double now) {
    rs_counts *counts = &agent->server->counts;
    bool started = record->job && record->job->started;
    turn_away(agent, record, RS_EXPIRED, "", started ? &counts->cancelled : &counts->expired, now);
}

// Gives free workers what is still worth running. False if they found nothing.
static bool dispatch(rs_agent *agent, double now) {
    bool found = false;
    for (rs_job *job; (job = rs_workers_dispatch(&agent->workers, now));) {
        bool others_wait = agent->workers.queues[job->queue].length > 0;
        if (now >= job->deadline) {
            expire(agent, rs_record_of(job), now);
        } else if (!job->started && others_wait && now + job->cost > job->deadline) {
            refuse_as_late(agent, rs_record_of(job), now);
        } else {
            if (!job->started)
                rs_journal_write(&agent->journal, RS_STARTED, &rs_record_of(job)->header, now);
            found = job->started = true;
        }
    }
    return found;
}

static double expected_wait(const rs_agent *agent, unsigned queue) {
    return (agent->workers.queues[queue].length + 1) * agent->mean_cost[queue] /
           agent->workers.count;
}

// Whether the job can finish in time, if need be in the place of one that has waited longer.
static bool make_time_for(rs_agent *agent, const rs_job *job, double now) {
    rs_workers *workers = &agent->workers;
    if (!workers->queues[job->queue].length)
        return true;
    double left = job->deadline - now, needed = expected_wait(agent, job->queue) + job->cost;
    if (needed > RS_STRAINED * left)
        workers->unsliced_until = now + fmin(needed, left);
    if (needed <= RS_HOPELESS * left)
        return true;
    rs_job *oldest = rs_workers_oldest_unstarted(workers, job->queue);
    // The one that goes, and as much again for the mean's own drift.
    double saved = 2 * agent->mean_cost[job->queue] / workers->count;
    if (!oldest || oldest->deadline > job->deadline || needed - saved > RS_HOPELESS * left)
        return false;
    refuse_as_late(agent, rs_record_of(oldest), now);
    return true;
}

static void admit(rs_agent *agent, rs_record *record, double now) {
    const rs_settings *settings = agent->settings;
    rs_counts *counts = &agent->server->counts;
    uint8_t queue = record->header.queue;
    double cost = agent->cost ? agent->cost(agent, &record->message) : agent->mean_cost[queue];
    rs_job job = {.queue = queue, .cost = cost, .deadline = now + rs_time_left(&record->header)};
    if (now - agent->leaving_since > settings->deadline) {
        turn_away(agent, record, RS_OVERLOADED, RS_REFUSED_LEAVING, &counts->refused_leaving, now);
    } else if (agent->workers.queues[queue].length >= settings->max_queue) {
        turn_away(agent, record, RS_OVERLOADED, "", &counts->refused_queue_full, now);
    } else if (!make_time_for(agent, &job, now)) {
        refuse_as_late(agent, record, now);
    } else {
        record->stage = RS_ADMITTED;
        rs_cache_give_job(&agent->cache, record, job);
        rs_workers_submit(&agent->workers, record->job, now);
        dispatch(agent, now);
        // Until a new or returning server has replied, the switch would read its load as 0.
        if (now - agent->last_reply > settings->deadline)
            rs_send_report(agent, rs_loads_report_for(&agent->loads, &record->header), now);
    }
}

// When every running job has outlasted the mean, or there is none yet, it goes by them.
static bool wait_is_long(const rs_agent *agent, unsigned queue, double now) {
    const rs_workers *workers = &agent->workers;
    rs_ages ages = rs_workers_ages(workers, now);
    double each = agent->costs_seen[queue] ? fmax(agent->mean_cost[queue], ages.least) : ages.most;
    return (workers->queues[queue].length + 1) * each / workers->count >=
           agent->settings->hand_back_wait;
}

static bool should_hand_back(const rs_agent *agent, const rs_header *header, double now) {
    return header->hand_backs < agent->settings->hand_backs &&
           rs_workers_all_busy(&agent->workers) && header->packet_count == 1 &&
           header->step_count == 1 && (header->type == RS_FIRST || header->type == RS_HAND_BACK) &&
           wait_is_long(agent, header->queue, now);
}

// For a request that is elsewhere. The switch takes a retry sent on for a repeat of the hand-back.
static void pass_on(rs_agent *agent, const rs_record *record, const rs_packet *packet, double now) {
    agent->server->counts.duplicates++;
    if (packet->header.type == RS_RETRY) {
        rs_journal_write(&agent->journal, RS_RECEIVED, &packet->header, now);
        rs_send_hand_back(agent, record, packet, now);
    }
}

static void collect(rs_agent *agent, rs_record *record, const rs_packet *packet, double now) {
    const rs_header *header = &packet->header;
    rs_cache_make_room(&agent->cache, 1, record);
    rs_message_add(&record->message, &agent->cache.pieces, header->packet_index,
                   header->packet_count, packet->payload, packet->size);
    if (rs_message_whole(&record->message)) {
        record->header = *header;
        admit(agent, record, now);
    }
}

static void cancel(rs_agent *agent, rs_record *record, double now) {
    if (record->job && record->job->running)
        record->job->deadline = now; // only the application can stop it
    else
        expire(agent, record, now);
}

static bool is_request(const rs_agent *agent, const rs_header *header) {
    return (header->type <= RS_RETRY || header->type == RS_HAND_BACK) &&
           header->service < agent->settings->service_count &&
           header->queue < agent->settings->queue_count &&
           header->locality <= agent->settings->locality_count;
}

void rs_agent_receive(rs_agent *agent, rs_packet *packet, double now) {
    rs_counts *counts = &agent->server->counts;
    if (!packet || !is_request(agent, &packet->header)) {
        counts->malformed++;
        return;
    }
    rs_header *header = &packet->header;
    rs_address wanted = {header->client_address, header->client_port};
    if (agent->settings->counted && header->type == RS_FIRST && header->client_port) {
        rs_report *report = rs_loads_report_for(&agent->loads, header);
        report->stamp = header->client_port;
        report->stamped_at = now;
    }
    if (header->type != RS_HAND_BACK) {
        header->client_address = packet->sender.host;
        header->client_port = (uint16_t)packet->sender.port;
    }
    agent->last_request = now;
    rs_record *record = rs_cache_open(&agent->cache, header, now);
    if (!record) {
        counts->refused_queue_full++;
        return;
    }
    if (record->stage == RS_GIVEN_UP) {
        if (header->type != RS_HAND_BACK || header->hand_backs < record->handed_back) {
            pass_on(agent, record, packet, now);
            return;
        }
        record->stage = RS_IN_PIECES;
    }
    rs_journal_write(&agent->journal, RS_RECEIVED, header, now);
    if (record->stage == RS_DONE) {
        counts->duplicates++;
        rs_send_again(agent, record, header, wanted, now);
    } else if (rs_time_left(header) == 0) {
        cancel(agent, record, now);
    } else if (record->stage == RS_ADMITTED) {
        counts->duplicates++;
    } else if (!packet->crowded && should_hand_back(agent, header, now)) {
        record->stage = RS_GIVEN_UP;
        record->handed_back = header->hand_backs + 1;
        rs_send_hand_back(agent, record, packet, now);
    } else {
        collect(agent, record, packet, now);
    }
    if (record->stage != RS_DONE && header->type == RS_RETRY && header->flags & RS_FLAG_SELECTIVE)
        rs_send_receipt(agent, record, now);
}

// To the groups that have not heard of a worker that is idle.
static void report_overstated(rs_agent *agent, double now) {
    if (!agent->settings->counted || rs_workers_all_busy(&agent->workers))
        return;
    uint32_t held = rs_loads_held(&agent->loads);
    for (uint32_t i = 0; i < agent->loads.count; i++)
        if (agent->loads.reports[i].held > held)
            rs_send_report(agent, &agent->loads.reports[i], now);
}

void rs_agent_finish(rs_agent *agent, rs_job *job, uint8_t status, const uint8_t *reply,
                     size_t size, double now) {
    rs_workers_remove(&agent->workers, job, now);
    double *mean = &agent->mean_cost[job->queue];
    // One that was cut short says only that it needed more.
    if (status != RS_EXPIRED || job->used > *mean) {
        uint8_t *seen = &agent->costs_seen[job->queue];
        *seen += *seen < RS_COST_MEMORY;
        *mean += (job->used - *mean) / *seen;
    }
    bool idle = !dispatch(agent, now) && *mean >= agent->settings->token_service;
    rs_counts *counts = &agent->server->counts;
    counts->cancelled += status == RS_EXPIRED;
    counts->served += status != RS_EXPIRED;
    counts->failed += status == RS_ERROR;
    agent->last_reply = now;
    rs_send_answer(agent, rs_record_of(job), status, reply, size, idle, now);
    report_overstated(agent, now);
}

void rs_agent_preempt(rs_agent *agent, rs_job *job, double now) {
    rs_workers_preempt(&agent->workers, job, now);
    dispatch(agent, now);
}

double rs_agent_tick(rs_agent *agent, double now) {
    double next = INFINITY;
    for (unsigned queue = 0; queue < agent->settings->queue_count; queue++) {
        rs_link *waiting = &agent->workers.queues[queue].waiting;
        while (!rs_list_empty(waiting) && rs_job_at(waiting->next)->deadline <= now)
            expire(agent, rs_record_of(rs_job_at(waiting->next)), now);
        if (!rs_list_empty(waiting))
            next = fmin(next, rs_job_at(waiting->next)->deadline);
    }
    double heartbeat = agent->settings->heartbeat;
    for (uint32_t i = 0; i < agent->loads.count; i++) {
        rs_report *report = &agent->loads.reports[i];
        if (!report->active)
            continue;
        if (now >= report->reported_at + heartbeat) {
            if (now >= report->stamped_at + heartbeat) // which is what mends a lost request
                report->stamp = 0;
            rs_send_report(agent, report, now);
        }
        next = fmin(next, report->reported_at + heartbeat);
    }
    return next;
}

void rs_agent_leave(rs_agent *agent, double now) {
    agent->leaving_since = agent->last_request = now;
    for (uint32_t i = 0; i < agent->loads.count; i++)
        if (agent->loads.reports[i].active)
            rs_send_report(agent, &agent->loads.reports[i], now);
}

bool rs_agent_has_left(const rs_agent *agent, double now) {
    const rs_settings *settings = agent->settings;
    double leaving_for = now - agent->leaving_since;
    if (leaving_for > settings->deadline + settings->max_age)
        return true;
    if (leaving_for < 0 || agent->workers.busy)
        return false;
    double linger =
        fmax(RS_LINGER_HEARTBEATS * settings->heartbeat, RS_LINGER_RETRIES * settings->retry);
    return leaving_for > settings->deadline ||
           (now - agent->last_request >= linger &&
            !rs_cache_expects_more(&agent->cache, now - settings->deadline));
}
