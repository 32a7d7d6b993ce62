#include "engine/agent.h"

#include <errno.h>
#include <math.h>

#include "engine/forecast.h"
#include "engine/replies.h"

int rs_agent_init(rs_agent *agent, const rs_settings *settings, rs_server *server, rs_io *io) {
    *agent = (rs_agent){.settings = settings,
                        .server = server,
                        .io = io,
                        .path = {.probe = server->probe, .most = server->room},
                        .last_execution = server->last_execution,
                        .last_finish = -INFINITY,
                        .leaving_since = INFINITY};
    if (settings->queue_count > RS_MAX_QUEUES)
        return EINVAL;
    rs_workers_init(&agent->workers, settings, server->workers);
    rs_journal_open(&agent->journal, server->journal);
    // A full queue can still be joined by its own running jobs, when they are preempted.
    size_t max_jobs = (size_t)settings->queue_count * (settings->max_queue + server->workers);
    agent->expiries.heap = calloc(max_jobs + 1, sizeof(rs_timer *));
    if (!agent->expiries.heap || !rs_loads_init(&agent->loads, &agent->workers, server->groups) ||
        !rs_cache_init(&agent->cache, server, max_jobs, settings->max_age))
        return ENOMEM;
    return agent->journal.error;
}

void rs_agent_free(rs_agent *agent) {
    free(agent->expiries.heap);
    rs_journal_close(&agent->journal);
    rs_loads_free(&agent->loads);
    rs_cache_free(&agent->cache);
}

// ---- Requests that end with no result from a handler

// Answers such a request, and adds it to `count`.
static void turn_away(rs_agent *agent, rs_record *record, uint8_t status, const char *why,
                      uint64_t *count, double now) {
    rs_job *job = record->job;
    if (job) {
        rs_timers_clear(&agent->expiries, &job->expiry);
        rs_workers_remove(&agent->workers, job, now);
        if (job->started)
            rs_forecast_learn(agent, job, true);
        if (job->owner)
            agent->dropped(agent, job);
    }
    ++*count;
    rs_keep_answer(agent, record, status, (const uint8_t *)why, strlen(why), now);
    rs_send_answer(agent, record, false, now);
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

static void cancel(rs_agent *agent, rs_record *record, double now) {
    if (record->job && record->job->running)
        record->job->deadline = now; // only the application can stop it
    else
        expire(agent, record, now);
}

// ---- Admitting and starting requests

static void expire_if_left_waiting(rs_agent *agent, rs_job *job) {
    if (isfinite(job->deadline))
        rs_timers_set(&agent->expiries, &job->expiry, job->deadline);
}

// Gives free workers the jobs that are still worth running. False if it found none.
static bool dispatch(rs_agent *agent, double now) {
    bool found = false;
    rs_job *job;
    while ((job = rs_workers_dispatch(&agent->workers, now))) {
        rs_timers_clear(&agent->expiries, &job->expiry);
        if (now >= job->deadline) {
            expire(agent, rs_record_of(job), now);
        } else if (rs_forecast_is_too_late(agent, job, now)) {
            refuse_as_late(agent, rs_record_of(job), now);
        } else {
            if (!job->started)
                rs_journal_write(&agent->journal, RS_STARTED, &rs_record_of(job)->header, now);
            job->started = true;
            found = true;
        }
    }
    return found;
}

// Queues a whole request, or refuses it.
static void admit(rs_agent *agent, rs_record *record, double now) {
    const rs_settings *settings = agent->settings;
    rs_counts *counts = &agent->server->counts;
    uint8_t queue = record->header.queue;
    if (now - agent->leaving_since > settings->deadline) {
        turn_away(agent, record, RS_OVERLOADED, RS_REFUSED_LEAVING, &counts->refused_leaving, now);
        return;
    }
    if (agent->workers.queues[queue].length >= settings->max_queue) {
        turn_away(agent, record, RS_OVERLOADED, "", &counts->refused_queue_full, now);
        return;
    }
    double cost = agent->cost ? agent->cost(agent, &record->message) : agent->means[queue].seconds;
    rs_job job = {.expiry = {.order = agent->admitted++},
                  .cost = cost,
                  .deadline = now + rs_time_left(&record->header),
                  .queue = queue};
    rs_job *refused = rs_forecast_to_refuse(agent, &job, now);
    if (refused == &job) {
        refuse_as_late(agent, record, now);
        return;
    }
    if (refused)
        refuse_as_late(agent, rs_record_of(refused), now);
    rs_cache_give_job(&agent->cache, record, job);
    rs_workers_submit(&agent->workers, record->job, now);
    if (rs_workers_all_busy(&agent->workers))
        expire_if_left_waiting(agent, record->job);
    else
        dispatch(agent, now);
    // Until a new or returning server has replied, the switch would go on reading its load as 0.
    if (now - agent->last_finish > settings->deadline)
        rs_send_report(agent, rs_loads_report_for(&agent->loads, &record->header), now);
}

// ---- Packets

static bool is_request(const rs_agent *agent, const rs_header *header) {
    return (header->type <= RS_RETRY || header->type == RS_HAND_BACK) &&
           header->service < agent->settings->service_count &&
           agent->settings->services[header->service].port &&
           header->queue < agent->settings->queue_count &&
           header->locality <= agent->settings->locality_count;
}

// Only a request that is one packet and one step can move. A retry cannot, since its first copy
// may be running elsewhere.
static bool should_hand_back(const rs_agent *agent, const rs_packet *packet, double now) {
    const rs_header *header = &packet->header;
    return header->hand_backs < agent->settings->hand_backs && !packet->crowded &&
           rs_workers_all_busy(&agent->workers) && header->packet_count == 1 &&
           header->step_count == 1 && (header->type == RS_FIRST || header->type == RS_HAND_BACK) &&
           rs_forecast_wait(agent, header->queue, now) >= agent->settings->hand_back_wait;
}

// Adds a packet to its request, and admits the request if that makes it whole.
static void collect(rs_agent *agent, rs_record *record, const rs_packet *packet, double now) {
    const rs_header *header = &packet->header;
    // A caller whose MTU has dropped cuts its request again, into more packets.
    if (header->packet_count > record->message.count)
        rs_message_clear(&record->message, &agent->cache.chunks);
    rs_message_add(&record->message, &agent->cache.chunks, header->packet_index,
                   header->packet_count, packet->payload, packet->size);
    if (rs_message_whole(&record->message)) {
        record->header = *header;
        admit(agent, record, now);
    }
}

// Takes a packet of a request that this server handed back, and has not been given again.
static void pass_on(rs_agent *agent, const rs_record *record, const rs_packet *packet, double now) {
    agent->server->counts.duplicates++;
    // The hand-back may have been lost, so a retry is sent on as a copy of it.
    if (packet->header.type == RS_RETRY) {
        rs_journal_write(&agent->journal, RS_RECEIVED, &packet->header, now);
        rs_send_hand_back(agent, record, packet, now);
    }
}

// Takes a packet of a request that is this server's to answer.
static void take(rs_agent *agent, rs_record *record, const rs_packet *packet, rs_wanted wanted,
                 double now) {
    const rs_header *header = &packet->header;
    rs_journal_write(&agent->journal, RS_RECEIVED, header, now);
    if (record->stage == RS_DONE) {
        agent->server->counts.duplicates++;
        rs_send_again(agent, record, header, wanted, now);
    } else if (rs_time_left(header) == 0) {
        cancel(agent, record, now);
    } else if (record->stage == RS_ADMITTED) {
        agent->server->counts.duplicates++;
    } else if (!record->message.held && should_hand_back(agent, packet, now)) {
        record->stage = RS_GIVEN_BACK;
        record->handed_back = header->hand_backs + 1;
        rs_send_hand_back(agent, record, packet, now);
    } else {
        collect(agent, record, packet, now);
    }
    if (record->stage != RS_DONE && header->type == RS_RETRY && header->flags & RS_FLAG_SELECTIVE)
        rs_send_receipt(agent, record, now);
}

void rs_agent_receive(rs_agent *agent, rs_packet *packet, double now) {
    if (!packet || !is_request(agent, &packet->header)) {
        agent->server->counts.malformed++;
        return;
    }
    agent->last_request = now;
    // A request's client_port and client_address bring the switch's stamp, or the packets that a
    // selective retry wants. Both are read before those fields get the caller's address.
    rs_header *header = &packet->header;
    rs_wanted wanted = {0};
    if (header->type == RS_RETRY && header->flags & RS_FLAG_SELECTIVE)
        wanted = (rs_wanted){.first = header->client_port, .mask = header->client_address};
    if (agent->settings->counted && header->type == RS_FIRST && header->client_port) {
        rs_report *report = rs_loads_report_for(&agent->loads, header);
        report->stamp = header->client_port;
        report->stamped_at = now;
    }
    if (header->type != RS_HAND_BACK) {
        header->client_address = packet->sender.host;
        header->client_port = (uint16_t)packet->sender.port;
    }
    rs_record *record = rs_cache_open(&agent->cache, header, now);
    if (record->stage == RS_GIVEN_BACK && header->type == RS_HAND_BACK &&
        header->hand_backs >= record->handed_back)
        record->stage = RS_IN_PIECES; // the switch has chosen this server again
    if (record->stage == RS_GIVEN_BACK)
        pass_on(agent, record, packet, now);
    else
        take(agent, record, packet, wanted, now);
    rs_cache_keep(&agent->cache, record, now);
}

// ---- Running jobs

// When a worker is idle, tells the groups that last heard a higher count.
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
    rs_record *record = rs_record_of(job);
    rs_timers_clear(&agent->expiries, &job->expiry);
    rs_workers_remove(&agent->workers, job, now);
    rs_forecast_learn(agent, job, status == RS_EXPIRED);
    // An idle worker is not announced if requests are so short that it would be stale news.
    bool worth_announcing = agent->means[job->queue].seconds >= agent->settings->token_service;
    bool idle = !dispatch(agent, now) && worth_announcing;
    agent->last_finish = now;
    rs_keep_answer(agent, record, status, reply, size, now);
    rs_counts *counts = &agent->server->counts;
    if (record->status == RS_EXPIRED)
        counts->cancelled++;
    else
        counts->served++;
    if (record->status == RS_ERROR)
        counts->failed++;
    rs_send_answer(agent, record, idle, now);
    report_overstated(agent, now);
}

void rs_agent_preempt(rs_agent *agent, rs_job *job, double now) {
    rs_workers_preempt(&agent->workers, job, now);
    expire_if_left_waiting(agent, job);
    dispatch(agent, now);
}

// ---- Time, and leaving

double rs_agent_tick(rs_agent *agent, double now) {
    rs_cache_forget_stale(&agent->cache, now);
    while (rs_timers_next(&agent->expiries) <= now) {
        rs_job *job = RS_OWNER(rs_timers_first(&agent->expiries), rs_job, expiry);
        expire(agent, rs_record_of(job), now);
    }
    double next = rs_timers_next(&agent->expiries);
    double heartbeat = agent->settings->heartbeat;
    for (uint32_t i = 0; i < agent->loads.count; i++) {
        rs_report *report = &agent->loads.reports[i];
        if (!report->active)
            continue;
        if (now >= report->reported_at + heartbeat) {
            // With no stamp the switch takes the count as it is, which mends a lost request.
            if (now >= report->stamped_at + heartbeat)
                report->stamp = 0;
            rs_send_report(agent, report, now);
        }
        next = fmin(next, report->reported_at + heartbeat);
    }
    return next;
}

void rs_agent_leave(rs_agent *agent, double now) {
    if (isfinite(agent->leaving_since))
        return;
    agent->leaving_since = agent->last_request = now;
    for (uint32_t i = 0; i < agent->loads.count; i++)
        if (agent->loads.reports[i].active)
            rs_send_report(agent, &agent->loads.reports[i], now);
}

bool rs_agent_has_left(const rs_agent *agent, double now) {
    const rs_settings *settings = agent->settings;
    double leaving_for = now - agent->leaving_since;
    if (leaving_for > settings->deadline + settings->max_age)
        return true; // no caller can still be waiting, even if a handler hangs
    if (leaving_for < 0 || agent->workers.busy)
        return false;
    if (leaving_for > settings->deadline)
        return true;
    double linger =
        fmax(RS_LINGER_HEARTBEATS * settings->heartbeat, RS_LINGER_RETRIES * settings->retry);
    return now - agent->last_request >= linger &&
           !rs_cache_expects_more(&agent->cache, now - settings->deadline);
}
