// The server's side of the protocol: packets in, requests to the workers, replies out.
//
// An agent has no thread and reads no clock. Its application passes it packets and the time, runs
// whatever is in `workers.running`, and says when each job is done. There are three applications:
// library/threads.c, load/synthetic.c and binding/bridge.c.
//
// server_agent/engine.py is the same server in Python. Change the two together:
// tests/ends/test_traces.py expects the same packets from both.
#pragma once
#include "engine/cache.h"
#include "engine/io.h"
#include "engine/journal.h"
#include "engine/loads.h"
#include "engine/path.h"

// A queue's mean service time, over about its last RS_COST_MEMORY requests.
typedef struct {
    double seconds;
    unsigned samples;
} rs_mean;

typedef struct rs_agent {
    const rs_settings *settings;
    rs_server *server;
    rs_io *io;
    // The application may set this to predict a request's seconds of work. Otherwise the mean of
    // its queue does.
    double (*cost)(const struct rs_agent *agent, const rs_message *request);
    // An application that gives jobs an owner must set this. It is told when such a job expires
    // while preempted, just before the job is freed.
    void (*dropped)(struct rs_agent *agent, rs_job *job);

    rs_workers workers;
    rs_timers expiries; // of the waiting jobs
    rs_loads loads;
    rs_cache cache;
    rs_journal journal;
    rs_path path;
    rs_mean means[RS_MAX_QUEUES];
    uint64_t admitted;       // requests so far
    uint16_t last_execution; // the number of the last answer
    double last_finish, last_request;
    double leaving_since; // infinite until it is asked to leave
} rs_agent;

// Sets up an agent, which the three arguments must outlast. Gives 0 or an errno. Free it either
// way.
int rs_agent_init(rs_agent *agent, const rs_settings *settings, rs_server *server, rs_io *io);
// Frees an agent, or one that is all zeros. Its jobs get no answer.
void rs_agent_free(rs_agent *agent);
// Takes a packet from the network, and may change its header. It is NULL if it was malformed.
void rs_agent_receive(rs_agent *agent, rs_packet *packet, double now);
// Sends heartbeats, and drops what has waited past its deadline. Gives when to call it again,
// which any other call may bring forward.
double rs_agent_tick(rs_agent *agent, double now);

// Answers for a job that has started, frees it, and gives its worker to the next. A job whose
// deadline has come may be ended with RS_EXPIRED.
void rs_agent_finish(rs_agent *agent, rs_job *job, uint8_t status, const uint8_t *reply,
                     size_t size, double now);
// Sends a running job to the back of its queue, and gives its worker to the next.
void rs_agent_preempt(rs_agent *agent, rs_job *job, double now);

// Asks the switch to send nothing new. It does nothing if the agent is leaving already.
void rs_agent_leave(rs_agent *agent, double now);
// Whether an agent that is leaving can now stop without losing a request.
bool rs_agent_has_left(const rs_agent *agent, double now);
