// An agent whose workers are threads, for handlers written in C.
//
// Idle threads all wait for packets, and the one that reads a request runs it, so on an idle server
// a request passes between no threads. There is one more thread than workers, so that one is always
// free to read. A handler that is preempted keeps its thread, which holds its stack, and another
// thread takes its place. One lock guards the agent, and no handler runs under it.
#pragma once
#include <pthread.h>

#include "engine/agent.h"
#include "library/racksched.h"

typedef struct {
    racksched_handler *run;
    void *context;
} rs_handler;

// Serves until `control` says to stop, or to leave and the agent has left. `handlers` has one for
// each service. `lock` is the agent's, and so guards `server->counts`. Gives 0 or an errno.
int rs_serve_threads(const rs_settings *settings, rs_server *server, const rs_handler *handlers,
                     const rs_control *control, pthread_mutex_t *lock);
