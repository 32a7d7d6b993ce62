// The public server: a description's host, its sockets, and the threads that serve them.
#include <errno.h>
#include <unistd.h>

#include "library/failure.h"
#include "library/rack.h"
#include "library/sockets.h"
#include "library/threads.h"

struct racksched_server {
    rs_rack rack;
    rs_server server;
    rs_control control;
    pthread_mutex_t lock;
    bool running;
    uint32_t socket_count;
    int32_t sockets[RS_MAX_NAMES];
    rs_handler handlers[RS_MAX_NAMES];
};

// The first service on the same port, whose socket this one shares.
static uint32_t first_on_port(const rs_settings *settings, uint32_t service) {
    uint32_t first = 0;
    while (settings->services[first].port != settings->services[service].port)
        first++;
    return first;
}

static racksched_code open_server(racksched_server *self, const char *description,
                                  const char *name) {
    const rs_rack *rack = &self->rack;
    const rs_settings *settings = &rack->settings;
    uint32_t at;
    self->rack.own_name = name;
    racksched_code code = rs_rack_read(&self->rack, description);
    if (!code)
        code = rs_position(&rack->servers, name, &at);
    if (code)
        return code;
    uint32_t host = rack->server_hosts[at].host, workers = rack->server_hosts[at].workers;
    uint32_t room = RS_PACKET_PAYLOAD;
    for (uint32_t i = 0; i < settings->service_count; self->socket_count = ++i) {
        uint32_t first = first_on_port(settings, i);
        self->sockets[i] = self->sockets[first];
        if (first == i)
            code = rs_bind((rs_address){host, settings->services[i].port}, &self->sockets[i]);
        if (code)
            return code;
        room = rs_room(host, settings->services[i].host, room);
    }
    for (uint32_t i = 0; i < rack->clients.count && !settings->one_armed; i++)
        room = rs_room(host, rack->client_hosts[i].host, room);
    self->server = (rs_server){.name = rack->servers.names[at],
                               .sockets = self->sockets,
                               .groups = self->rack.groups,
                               .journal = -1,
                               .workers = workers,
                               .records = RS_MAX_RECORDS + workers +
                                          settings->queue_count * settings->max_queue,
                               .room = room};
    return RACKSCHED_OK;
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
        racksched_server_close(*server);
        *server = NULL;
    }
    return code;
}

racksched_code racksched_server_run(racksched_server *server, racksched_handler *handler,
                                    void *context) {
    if (!server || !handler)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_server_run was given NULL");
    if (__atomic_exchange_n(&server->running, true, __ATOMIC_ACQUIRE))
        return rs_fail(RACKSCHED_BAD_INPUT, "this server is running already");
    for (uint32_t i = 0; i < server->rack.services.count; i++)
        server->handlers[i] = (rs_handler){handler, context};
    int error = rs_serve_threads(&server->rack.settings, &server->server, server->handlers,
                                 &server->control, &server->lock);
    __atomic_store_n(&server->control.leave, 0, __ATOMIC_RELAXED);
    __atomic_store_n(&server->control.stop, 0, __ATOMIC_RELAXED);
    __atomic_store_n(&server->running, false, __ATOMIC_RELEASE);
    return error ? rs_fail_system(error, "cannot serve") : RACKSCHED_OK;
}

void racksched_server_stop(racksched_server *server) {
    if (server && __atomic_exchange_n(&server->control.leave, 1, __ATOMIC_RELAXED))
        __atomic_store_n(&server->control.stop, 1, __ATOMIC_RELAXED);
}

racksched_code racksched_server_count(racksched_server *server, const char *name, uint64_t *count) {
    static const rs_names names = {
        "count", sizeof(rs_counts) / sizeof(uint64_t) + 1, {RS_COUNT_NAMES, "refused"}};
    if (!server || !name || !count)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_server_count was given NULL");
    uint32_t at;
    racksched_code code = rs_position(&names, name, &at);
    if (code)
        return code;
    pthread_mutex_lock(&server->lock);
    rs_counts counts = server->server.counts;
    pthread_mutex_unlock(&server->lock);
    if (at == names.count - 1)
        *count = counts.refused_queue_full + counts.refused_deadline + counts.refused_leaving;
    else
        memcpy(count, (const char *)&counts + at * sizeof *count, sizeof *count);
    return RACKSCHED_OK;
}

void racksched_server_close(racksched_server *server) {
    if (!server)
        return;
    for (uint32_t i = 0; i < server->socket_count; i++)
        if (first_on_port(&server->rack.settings, i) == i)
            close(server->sockets[i]);
    pthread_mutex_destroy(&server->lock);
    rs_rack_free(&server->rack);
    free(server);
}
