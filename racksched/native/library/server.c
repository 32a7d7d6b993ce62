// The public server: one host of a description, its sockets, and the threads that serve them.
#include <errno.h>
#include <sys/random.h>
#include <unistd.h>

#include "library/failure.h"
#include "library/rack.h"
#include "library/sockets.h"
#include "library/threads.h"

// A server's `runner` while it is not running, and once it has been closed while running.
enum { NOBODY = 0, CLOSED = -1 };

struct racksched_server {
    rs_rack rack;
    rs_server server;
    rs_control control;
    pthread_mutex_t lock;
    pid_t runner; // the process in which it is running, or one of the two above
    rs_socket probe;
    rs_socket sockets[RS_MAX_NAMES];   // for each service that is the first on its port
    int32_t descriptors[RS_MAX_NAMES]; // for each service
    rs_handler handlers[RS_MAX_NAMES]; // for each service
};

// Gives the first service on the same port as this one, whose socket it shares.
static uint32_t first_on_port(const rs_settings *settings, uint32_t service) {
    uint32_t first = 0;
    while (settings->services[first].port != settings->services[service].port)
        first++;
    return first;
}

static racksched_code open_sockets(racksched_server *self, uint32_t host) {
    const rs_settings *settings = &self->rack.settings;
    for (uint32_t i = 0; i < settings->service_count; i++) {
        rs_address own = {host, settings->services[i].port};
        uint32_t first = first_on_port(settings, i);
        if (own.port && first == i) {
            racksched_code code = rs_socket_open(&self->sockets[i], own);
            if (code)
                return code;
        }
        self->descriptors[i] = own.port ? self->sockets[first].descriptor : -1;
    }
    return rs_socket_open(&self->probe, (rs_address){host, 0});
}

static racksched_code open_server(racksched_server *self, const char *description,
                                  const char *name) {
    rs_rack *rack = &self->rack;
    uint32_t at = 0;
    rack->own_name = name;
    racksched_code code = rs_rack_read(rack, description);
    if (!code)
        code = rs_position(&rack->servers, name, &at);
    if (!code)
        code = open_sockets(self, rack->server_hosts[at].host);
    if (code)
        return code;
    self->server = (rs_server){.name = rack->servers.names[at],
                               .sockets = self->descriptors,
                               .groups = rack->groups,
                               .probe = self->probe.descriptor,
                               .journal = -1,
                               .workers = rack->server_hosts[at].workers,
                               .max_records = RS_MAX_RECORDS,
                               .max_bytes = RS_MAX_BYTES,
                               .room = RS_PACKET_PAYLOAD};
    return RACKSCHED_OK;
}

static void free_server(racksched_server *self) {
    for (uint32_t i = 0; i < self->rack.services.count; i++)
        rs_socket_close(&self->sockets[i]);
    rs_socket_close(&self->probe);
    pthread_mutex_destroy(&self->lock);
    rs_rack_free(&self->rack);
    free(self);
}

racksched_code racksched_server_open(const char *description, const char *name,
                                     racksched_server **server) {
    if (!description || !name || !server)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_server_open was given NULL");
    *server = calloc(1, sizeof **server);
    if (!*server)
        return rs_fail_system(ENOMEM, "cannot open a server");
    pthread_mutex_init(&(*server)->lock, NULL);
    racksched_code code = open_server(*server, description, name);
    if (code) {
        free_server(*server);
        *server = NULL;
    }
    return code;
}

// Changes `runner` from one value to another. False if it had some third value.
static bool change_runner(racksched_server *self, pid_t from, pid_t to) {
    return __atomic_compare_exchange_n(&self->runner, &from, to, false, __ATOMIC_ACQ_REL,
                                       __ATOMIC_ACQUIRE);
}

// Gives 0 or an errno.
static int serve(racksched_server *self, rs_handler handler) {
    for (uint32_t i = 0; i < self->rack.services.count; i++)
        self->handlers[i] = handler;
    if (getrandom(&self->server.last_execution, sizeof self->server.last_execution, 0) < 0)
        return errno;
    return rs_serve_threads(&self->rack.settings, &self->server, self->handlers, &self->control,
                            &self->lock);
}

racksched_code racksched_server_run(racksched_server *server, racksched_handler *handler,
                                    void *context) {
    if (!server || !handler)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_server_run was given NULL");
    if (!change_runner(server, NOBODY, getpid()))
        return rs_fail(RACKSCHED_BAD_INPUT, "this server is running already");
    int error = serve(server, (rs_handler){handler, context});
    __atomic_store_n(&server->control.leave, 0, __ATOMIC_RELAXED);
    __atomic_store_n(&server->control.stop, 0, __ATOMIC_RELAXED);
    if (!change_runner(server, getpid(), NOBODY))
        free_server(server);
    return error ? rs_fail_system(error, "cannot serve") : RACKSCHED_OK;
}

void racksched_server_stop(racksched_server *server) {
    if (!server)
        return;
    bool was_leaving = __atomic_exchange_n(&server->control.leave, 1, __ATOMIC_RELAXED);
    if (was_leaving)
        __atomic_store_n(&server->control.stop, 1, __ATOMIC_RELAXED);
}

racksched_code racksched_server_count(racksched_server *server, const char *name, uint64_t *count) {
    // The fields of rs_counts in their order, and then the one total.
    enum { FIELDS = sizeof(rs_counts) / sizeof(uint64_t) };
    static const rs_names names = {"count", FIELDS + 1, {RS_COUNT_NAMES, "refused"}};
    if (!server || !name || !count)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_server_count was given NULL");
    uint32_t at = 0;
    racksched_code code = rs_position(&names, name, &at);
    if (code)
        return code;
    pthread_mutex_lock(&server->lock);
    rs_counts counts = server->server.counts;
    pthread_mutex_unlock(&server->lock);
    uint64_t values[FIELDS + 1];
    memcpy(values, &counts, sizeof counts);
    values[FIELDS] = counts.refused_queue_full + counts.refused_deadline + counts.refused_leaving;
    *count = values[at];
    return RACKSCHED_OK;
}

void racksched_server_close(racksched_server *server) {
    if (!server)
        return;
    __atomic_store_n(&server->control.stop, 1, __ATOMIC_RELAXED);
    // If it is running in this process, racksched_server_run frees it.
    if (!change_runner(server, getpid(), CLOSED))
        free_server(server);
}
