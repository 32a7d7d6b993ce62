// Serves the handlers that a rack file names, in a Python process that has loaded them.
#include <errno.h>
#include <math.h>
#include <time.h>

#include "library/threads.h"

static const double LONGEST_NAP = 1e-4; // seconds between checkpoints

// The handler of a service that names none, in a rack where another service does. It sleeps for
// the time that the request asks for, and answers with the server's name.
static racksched_code synthetic(racksched_request *request, void *settings) {
    double left =
        rs_named_work(request->payload, request->size) * ((rs_settings *)settings)->time_scale;
    while (left > 0) {
        double began = rs_now();
        nanosleep(&(struct timespec){.tv_nsec = (long)(fmin(left, LONGEST_NAP) * 1e9)}, NULL);
        left -= rs_now() - began;
        racksched_code code = racksched_checkpoint(request);
        if (code)
            return code;
    }
    return racksched_reply(request, request->server, strlen(request->server));
}

// Serves as rs_serve_threads does. There is a function and a context for each service, and a NULL
// function makes that service synthetic. Gives 0 or an errno.
RS_EXPORT int rs_serve_hosted(rs_settings *settings, rs_server *server,
                              racksched_handler *const *functions, void *const *contexts,
                              const rs_control *control) {
    rs_handler *handlers = calloc(settings->service_count, sizeof *handlers);
    if (!handlers)
        return ENOMEM;
    for (uint32_t i = 0; i < settings->service_count; i++)
        handlers[i] = functions[i] ? (rs_handler){functions[i], contexts[i]}
                                   : (rs_handler){synthetic, settings};
    pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    int error = rs_serve_threads(settings, server, handlers, control, &lock);
    free(handlers);
    return error;
}
