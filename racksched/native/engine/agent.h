// The server's side of the protocol: packets in, requests to the workers, replies out.
// The application runs whatever is in `workers.running`, and says when each job is done.
#pragma once
#include "engine/cache.h"
#include "engine/io.h"
#include "engine/journal.h"
#include "engine/loads.h"

typedef struct rs_agent {
    const rs_settings *settings;
    rs_server *server;
    rs_io *io;
    // Predicts a request's seconds of work. If NULL, its queue's mean does.
    double (*cost)(const struct rs_agent *agent, const rs_message *request);
    // Is told of a job with an owner that expired while it was preempted.
    void (*dropped)(struct rs_agent *agent, rs_job *job);
    rs_workers workers;
    rs_loads loads;
    rs_cache cache;
    rs_journal journal;
    double mean_cost[RS_MAX_QUEUES];
    uint8_t costs_seen[RS_MAX_QUEUES];
    double last_reply, last_request;
    double leaving_since; // infinite until it is asked to leave
} rs_agent;

// 0 or an errno. Free it either way.
int rs_agent_init(rs_agent *agent, const rs_settings *settings, rs_server *server, rs_io *io);
void rs_agent_free(rs_agent *agent);
// `packet` is NULL for one that was malformed.
void rs_agent_receive(rs_agent *agent, rs_packet *packet, double now);
// Sends heartbeats and drops what has waited past its deadline. Gives when to call it again.
double rs_agent_tick(rs_agent *agent, double now);

// For a running job. One whose deadline has come may be ended with RS_EXPIRED.
void rs_agent_finish(rs_agent *agent, rs_job *job, uint8_t status, const uint8_t *reply,
                     size_t size, double now);
void rs_agent_preempt(rs_agent *agent, rs_job *job, double now);

void rs_agent_leave(rs_agent *agent, double now);
bool rs_agent_has_left(const rs_agent *agent, double now);
