// Any number of synthetic servers in one thread. A request names its own service time, and a worker
// is only a timer, so a rack of them needs no core for each worker.
#pragma once
#include "engine/agent.h"

typedef struct {
    rs_agent agent;
    const rs_planted_fault *fault;
    double speed;      // the server's, as this thread last saw it
    double slow_until; // when a planted slowdown ends; NaN until the first request runs
    double due;        // when it next has something to do
} rs_synthetic;

// Sets up one server. Gives 0 or an errno. Free its agent either way.
int rs_synthetic_init(rs_synthetic *server, const rs_settings *settings, rs_server *description,
                      const rs_planted_fault *fault, rs_io *io);
// Ends and preempts the jobs whose time has come, and sets `due`.
void rs_synthetic_advance(rs_synthetic *server, double now);

// Serves until `control` says to stop, or to leave and all have left. Gives 0 or an errno.
RS_EXPORT int rs_serve_synthetic(const rs_settings *settings, rs_server *descriptions,
                                 uint32_t count, const rs_planted_fault *fault,
                                 const rs_control *control);
