// The public client: names, arguments and callbacks around one caller.
#include <errno.h>
#include <math.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <unistd.h>

#include "engine/caller.h"
#include "engine/list.h"
#include "library/failure.h"
#include "library/rack.h"
#include "library/sockets.h"

enum { MAX_IN_FLIGHT = 65536 };

typedef struct {
    rs_call call;
    racksched_callback *callback; // NULL for the blocking call
    void *context;
} pending;

struct racksched_client {
    rs_rack rack;
    uint32_t host, queue;
    bool *connected; // on a page that a child of fork finds zeroed
    bool in_callback, closing;
    rs_client identity;
    rs_io io;
    rs_caller caller;
    rs_pool calls;
    uint64_t endings;
    struct {
        bool waiting;
        uint8_t status;
        size_t size;
        uint8_t reply[RS_MAX_PAYLOAD];
    } blocking;
    uint8_t reply[RS_MAX_PAYLOAD];
};

static racksched_code outcome(uint8_t status, const uint8_t *reply, size_t size) {
    if (status == RS_OK)
        return RACKSCHED_OK;
    if (status == RS_EXPIRED)
        return rs_fail(RACKSCHED_DEADLINE_EXCEEDED, "no answer before the deadline");
    if (status != RS_OVERLOADED)
        return rs_fail(RACKSCHED_HANDLER_ERROR, "%.*s", (int)size, reply);
    if (!size)
        return rs_fail(RACKSCHED_OVERLOADED, "the server's queue is full");
    return rs_fail(RACKSCHED_OVERLOADED, "refused: %.*s", (int)size, reply);
}

static void ended(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now) {
    (void)now;
    racksched_client *self = context;
    pending *each = RS_OWNER(call, pending, call);
    racksched_callback *callback = each->callback;
    context = each->context;
    rs_pool_give(&self->calls, each);
    self->endings++;
    if (!callback) {
        self->blocking.waiting = false;
        self->blocking.status = status;
        self->blocking.size = rs_message_read(reply, self->blocking.reply, RS_MAX_PAYLOAD);
        return;
    }
    size_t size = rs_message_read(reply, self->reply, sizeof self->reply);
    racksched_code code = self->closing ? rs_fail(RACKSCHED_CLOSED, "the client was closed")
                                        : outcome(status, self->reply, size);
    self->in_callback = true;
    callback(context, code, self->reply, code ? 0 : size);
    self->in_callback = false;
}

static void disconnect(racksched_client *self) {
    if (self->identity.socket >= 0)
        close(self->identity.socket);
    rs_io_free(&self->io);
    rs_caller_free(&self->caller);
    rs_pool_free(&self->calls);
    self->identity.socket = self->io.poller = -1;
    self->caller = (rs_caller){0};
    self->calls = (rs_pool){0};
}

// A child takes nothing of its parent's: no socket, no request ID and no call.
static racksched_code connect_process(racksched_client *self) {
    if (*self->connected)
        return RACKSCHED_OK;
    disconnect(self);
    rs_client *identity = &self->identity;
    if (getrandom(&identity->last_request, sizeof identity->last_request, 0) < 0)
        return rs_fail_system(errno, "cannot draw a request ID");
    identity->seed = identity->last_request;
    racksched_code code = rs_bind((rs_address){self->host, 0}, &identity->socket);
    if (code)
        return code;
    identity->room = RS_PACKET_PAYLOAD;
    for (uint32_t i = 0; i < self->rack.services.count; i++)
        identity->room = rs_room(self->host, self->rack.service_addresses[i].host, identity->room);
    self->caller = (rs_caller){.settings = &self->rack.settings,
                               .client = identity,
                               .io = &self->io,
                               .ended = ended,
                               .context = self,
                               .overload_control = true};
    int error = rs_io_init(&self->io);
    if (!error)
        error = rs_io_block_on(&self->io, identity->socket);
    if (!error)
        error = rs_caller_init(&self->caller, MAX_IN_FLIGHT);
    if (!error && !rs_pool_init(&self->calls, sizeof(pending), MAX_IN_FLIGHT))
        error = ENOMEM;
    *self->connected = !error;
    return error ? rs_fail_system(error, "cannot open a client") : RACKSCHED_OK;
}

static racksched_code open_client(racksched_client *self, const char *description,
                                  const char *name) {
    uint32_t at = 0;
    racksched_code code = rs_rack_read(&self->rack, description);
    if (!code && name)
        code = rs_position(&self->rack.clients, name, &at);
    if (code)
        return code;
    self->host = self->rack.client_hosts[at].host;
    self->queue = self->rack.client_hosts[at].queue;
    self->identity.id = self->rack.client_hosts[at].id;
    void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    self->connected = page == MAP_FAILED ? NULL : page;
    if (!self->connected || madvise(page, 1, MADV_WIPEONFORK))
        return rs_fail_system(errno, "cannot watch for forks, which takes Linux 4.14");
    return connect_process(self);
}

racksched_code racksched_client_open(const char *description, const char *name,
                                     racksched_client **client) {
    if (!description || !client)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_client_open was given NULL");
    *client = calloc(1, sizeof **client);
    if (!*client)
        return rs_fail_system(ENOMEM, "cannot open a client");
    (*client)->identity.socket = (*client)->io.poller = -1;
    racksched_code code = open_client(*client, description, name);
    if (code) {
        racksched_client_close(*client);
        *client = NULL;
    }
    return code;
}

static racksched_code address(const racksched_client *self, const racksched_options *options,
                              rs_header *header) {
    uint32_t service = 0, queue = self->queue, locality = 0;
    const rs_rack *rack = &self->rack;
    if ((options->service && rs_position(&rack->services, options->service, &service)) ||
        (options->queue && rs_position(&rack->queues, options->queue, &queue)) ||
        (options->locality && rs_position(&rack->localities, options->locality, &locality)))
        return RACKSCHED_BAD_INPUT;
    if (!(options->deadline >= 0 && options->deadline < rack->settings.max_age))
        return rs_fail(RACKSCHED_BAD_INPUT, "deadline is %g; keep it within max_age, %gs",
                       options->deadline, rack->settings.max_age);
    const racksched_related *related = options->related;
    if (related && (related->count > RS_MAX_STEPS || related->made >= related->count))
        return rs_fail(RACKSCHED_BAD_INPUT,
                       "%u of %u related calls are made; count 1 to %d of them", related->made,
                       related->count, RS_MAX_STEPS);
    *header = (rs_header){.service = service,
                          .queue = queue,
                          .locality = options->locality ? locality + 1 : 0,
                          .step_index = related ? related->made : 0,
                          .step_count = related ? related->count : 1};
    return RACKSCHED_OK;
}

static racksched_code start(racksched_client *self, const racksched_options *options,
                            const void *payload, size_t size, racksched_callback *callback,
                            void *context) {
    static const racksched_options defaults;
    options = options ? options : &defaults;
    if (self->closing)
        return rs_fail(RACKSCHED_CLOSED, "the client was closed");
    rs_header header = {0};
    racksched_code code = address(self, options, &header);
    if (!code)
        code = connect_process(self);
    if (code)
        return code;
    size_t limit = (size_t)self->identity.room * RS_MAX_PACKETS;
    if (size > limit)
        return rs_fail(RACKSCHED_BAD_INPUT, "a payload of %zu bytes is too long; send at most %zu",
                       size, limit);
    header.request_id =
        header.step_index ? options->related->request_id : ++self->identity.last_request;
    if (rs_caller_has(&self->caller, &header))
        return rs_fail(RACKSCHED_BAD_INPUT, "that call is in flight; copy no racksched_related");
    pending *each = rs_pool_take(&self->calls);
    if (!each)
        return rs_fail(RACKSCHED_OVERLOADED, "%d calls are in flight; wait for some",
                       MAX_IN_FLIGHT);
    if (options->related)
        *options->related =
            (racksched_related){header.step_count, header.step_index + 1U, header.request_id};
    *each = (pending){.call = {.header = header,
                               .payload = size ? payload : "",
                               .size = size,
                               .at_least = 1,
                               .timeout = options->deadline},
                      .callback = callback,
                      .context = context};
    rs_caller_start(&self->caller, &each->call, rs_now());
    rs_io_flush(&self->io);
    return RACKSCHED_OK;
}

racksched_code racksched_start(racksched_client *client, const racksched_options *options,
                               const void *payload, size_t size, racksched_callback *callback,
                               void *context) {
    if (!client || !callback || (size && !payload))
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_start was given NULL");
    return start(client, options, payload, size, callback, context);
}

static void receive(void *caller, uint32_t owner, rs_packet *packet, double now) {
    (void)owner;
    if (packet)
        rs_caller_receive(caller, packet, now);
}

// Replies come before timers, so that time spent outside the library sets off no retry.
static void advance(racksched_client *self, double until) {
    double next = fmin(until, rs_timers_next(&self->caller.timers));
    bool more = rs_io_await(&self->io, next, receive, &self->caller);
    for (int batch = 0; more && self->caller.timers.count && batch < RS_BATCH; batch++)
        more = rs_io_drain(&self->io, self->identity.socket, 0, receive, &self->caller) == RS_BATCH;
    rs_caller_tick(&self->caller, rs_now());
    rs_io_flush(&self->io);
}

racksched_code racksched_call(racksched_client *client, const racksched_options *options,
                              const void *payload, size_t size, const void **reply,
                              size_t *reply_size) {
    if (!client || !reply || !reply_size || (size && !payload))
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_call was given NULL");
    *reply = client->blocking.reply;
    *reply_size = 0;
    if (client->in_callback)
        return rs_fail(RACKSCHED_BAD_INPUT, "a callback cannot wait; use racksched_start");
    racksched_code code = start(client, options, payload, size, NULL, NULL);
    if (code)
        return code;
    for (client->blocking.waiting = true; client->blocking.waiting;)
        advance(client, INFINITY);
    code = outcome(client->blocking.status, client->blocking.reply, client->blocking.size);
    *reply_size = code ? 0 : client->blocking.size;
    return code;
}

racksched_code racksched_wait(racksched_client *client, double seconds, size_t *in_flight) {
    if (!client || !(seconds >= 0))
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_wait takes a client, and 0 seconds or more");
    if (client->in_callback)
        return rs_fail(RACKSCHED_BAD_INPUT, "a callback cannot wait");
    racksched_code code = connect_process(client);
    if (code)
        return code;
    double until = rs_now() + seconds;
    for (uint64_t before = client->endings; client->caller.timers.count;) {
        advance(client, until);
        if (client->endings != before || rs_now() >= until)
            break;
    }
    if (in_flight)
        *in_flight = client->caller.timers.count;
    return RACKSCHED_OK;
}

void racksched_client_close(racksched_client *client) {
    if (!client)
        return;
    client->closing = true;
    if (client->connected && *client->connected) {
        rs_caller_cancel_all(&client->caller, rs_now());
        rs_io_flush(&client->io);
    }
    disconnect(client);
    if (client->connected)
        munmap(client->connected, 1);
    rs_rack_free(&client->rack);
    free(client);
}
