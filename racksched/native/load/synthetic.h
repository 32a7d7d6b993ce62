// Any number of synthetic servers in one thread. Their workers are timers, and use no core.
#pragma once
#include "engine/agent.h"

typedef struct {
    rs_agent agent;
    const rs_planted_fault *fault;
    double slow_until; // NaN until its first request runs
    double due;        // when it next has something to do
} rs_synthetic;

int rs_synthetic_init(rs_synthetic *server, const rs_settings *settings, rs_server *description,
                      const rs_planted_fault *fault, rs_io *io);
// Ends and preempts the jobs whose time has come, and sets `due`.
void rs_synthetic_advance(rs_synthetic *server, double now);

// Serves until `control` says to stop, or to leave and all have left. Gives 0 or an errno.
RS_EXPORT int rs_serve_synthetic(const rs_settings *settings, rs_server *descriptions,
                                 uint32_t count, const rs_planted_fault *fault,
                                 const rs_control *control);
