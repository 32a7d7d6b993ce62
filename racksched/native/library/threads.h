// An agent whose workers are threads.
//
// Idle threads all wait for packets, and the one that reads a request runs it, so a request on an
// idle server passes between no threads. One more thread than workers keeps the socket read. A
// handler that is preempted keeps its thread, as a stack, and another takes its place.
#pragma once
#include <pthread.h>

#include "engine/agent.h"
#include "library/racksched.h"

typedef struct {
    racksched_handler *run;
    void *context;
} rs_handler;

// One handler for each service. `lock` guards `server->counts`. Gives 0 or an errno.
int rs_serve_threads(const rs_settings *settings, rs_server *server, const rs_handler *handlers,
                     const rs_control *control, pthread_mutex_t *lock);
