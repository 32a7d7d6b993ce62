// The public client: names, arguments and callbacks around one caller.
#include <errno.h>
#include <math.h>
#include <sys/mman.h>
#include <sys/random.h>

#include "engine/caller.h"
#include "engine/list.h"
#include "library/failure.h"
#include "library/rack.h"
#include "library/sockets.h"

// Programs that were built with version 1 of the header call these two by name.
#undef racksched_call
#undef racksched_start
static const size_t VERSION_1_OPTIONS =
    offsetof(racksched_options, related) + sizeof(racksched_related *);

enum { MAX_IN_FLIGHT = 65536 };

// A call in flight.
typedef struct {
    rs_call call;
    racksched_callback *callback; // NULL for the blocking call
    void *context;
} pending;

struct racksched_client {
    rs_rack rack;
    rs_client_host host;
    bool *connected; // in this process: it lies on a page that a child of fork finds zeroed
    bool in_callback, closing;
    rs_socket socket, probe;
    rs_client identity;
    rs_io io;
    rs_caller caller;
    rs_pool calls;
    uint64_t endings; // calls that have ended so far
    struct {
        bool waiting;
        uint8_t status;
        size_t size;
        // Calls take turns with these, since a reply must last until the next call has returned.
        uint8_t replies[2][RS_MAX_PAYLOAD];
        uint8_t *reply;
    } blocking;                    // the call that racksched_call waits for
    uint8_t reply[RS_MAX_PAYLOAD]; // for callbacks
};

static racksched_code was_closed(void) {
    return rs_fail(RACKSCHED_CLOSED, "the client was closed");
}

// Turns a reply's status and payload into a code and its message.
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

static void ended(void *client, rs_call *call, uint8_t status, const rs_message *reply,
                  double now) {
    (void)now;
    racksched_client *self = client;
    pending *each = RS_OWNER(call, pending, call);
    racksched_callback *callback = each->callback;
    void *context = each->context;
    rs_pool_give(&self->calls, each);
    self->endings++;
    if (!callback) {
        self->blocking.waiting = false;
        self->blocking.status = status;
        self->blocking.size = rs_message_read(reply, self->blocking.reply, RS_MAX_PAYLOAD);
        return;
    }
    size_t size = rs_message_read(reply, self->reply, sizeof self->reply);
    racksched_code code = self->closing ? was_closed() : outcome(status, self->reply, size);
    self->in_callback = true;
    callback(context, code, self->reply, code ? 0 : size);
    self->in_callback = false;
}

// ---- Opening and closing

static void disconnect(racksched_client *self) {
    rs_socket_close(&self->socket);
    rs_socket_close(&self->probe);
    rs_caller_free(&self->caller);
    rs_pool_free(&self->calls);
    self->caller = (rs_caller){0};
    self->calls = (rs_pool){0};
}

// Makes the client ready for use in this process, if it is not yet. A child of fork takes nothing
// of its parent's: no socket, no request ID and no call.
static racksched_code connect_process(racksched_client *self) {
    if (*self->connected)
        return RACKSCHED_OK;
    // The library is still using the memory that would be freed, in the call that ran the callback.
    if (self->in_callback)
        return rs_fail(RACKSCHED_BAD_INPUT, "a child of a callback's fork cannot use the client");
    disconnect(self);
    uint32_t drawn;
    if (getrandom(&drawn, sizeof drawn, 0) < 0)
        return rs_fail_system(errno, "cannot draw a request ID");
    rs_address any_port = {self->host.host, 0};
    racksched_code code = rs_socket_open(&self->socket, any_port);
    if (!code)
        code = rs_socket_open(&self->probe, any_port);
    if (code)
        return code;
    self->identity = (rs_client){.socket = self->socket.descriptor,
                                 .probe = self->probe.descriptor,
                                 .id = self->host.id,
                                 .last_request = drawn,
                                 .room = RS_PACKET_PAYLOAD,
                                 .seed = drawn};
    self->caller = (rs_caller){.settings = &self->rack.settings,
                               .client = &self->identity,
                               .io = &self->io,
                               .ended = ended,
                               .context = self,
                               .overload_control = true};
    int error = rs_io_init_single(&self->io, self->socket.descriptor);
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
    self->host = self->rack.client_hosts[at];
    void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    self->connected = page == MAP_FAILED ? NULL : page;
    if (!self->connected || madvise(page, 1, MADV_WIPEONFORK))
        return rs_fail_system(errno, "cannot watch for forks, which takes Linux 4.14");
    return connect_process(self);
}

static void free_client(racksched_client *self) {
    self->closing = true;
    if (self->connected && *self->connected) {
        rs_caller_cancel_all(&self->caller, rs_now());
        rs_io_flush(&self->io);
    }
    disconnect(self);
    if (self->connected)
        munmap(self->connected, 1);
    rs_rack_free(&self->rack);
    free(self);
}

void racksched_client_close(racksched_client *client) {
    if (!client)
        return;
    // Under a callback the library is still using the client, and frees it on the way out.
    if (client->in_callback)
        client->closing = true;
    else
        free_client(client);
}

racksched_code racksched_client_open(const char *description, const char *name,
                                     racksched_client **client) {
    if (!description || !client)
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_client_open was given NULL");
    *client = calloc(1, sizeof **client);
    if (!*client)
        return rs_fail_system(ENOMEM, "cannot open a client");
    racksched_code code = open_client(*client, description, name);
    if (code) {
        free_client(*client);
        *client = NULL;
    }
    return code;
}

// ---- Starting calls

// Copies a program's options, which may be of an earlier or a later version than this library's.
static racksched_code read_options(racksched_options *into, const racksched_options *given,
                                   size_t size) {
    *into = (racksched_options){0};
    if (!given)
        return RACKSCHED_OK;
    memcpy(into, given, size < sizeof *into ? size : sizeof *into);
    for (size_t at = sizeof *into; at < size; at++)
        if (((const uint8_t *)given)[at])
            return rs_fail(RACKSCHED_BAD_INPUT,
                           "an option is set that is newer than this library, version %d; leave "
                           "it zero, or upgrade the library",
                           RACKSCHED_VERSION);
    return RACKSCHED_OK;
}

// Checks a call's options, and fills in the fields of its header that follow from them.
static racksched_code apply_options(const racksched_client *self, const racksched_options *options,
                                    rs_header *header) {
    const rs_rack *rack = &self->rack;
    uint32_t service = rack->settings.first_service, queue = self->host.queue, locality = 0;
    if ((options->service && rs_position(&rack->services, options->service, &service)) ||
        (options->queue && rs_position(&rack->queues, options->queue, &queue)) ||
        (options->locality && rs_position(&rack->localities, options->locality, &locality)))
        return RACKSCHED_BAD_INPUT;
    if (!rack->service_addresses[service].port)
        return rs_fail(RACKSCHED_BAD_INPUT,
                       "service %s does not speak RackSched's protocol; use its own client",
                       rack->services.names[service]);
    // Written so that NaN fails too.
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
                          .request_id = related ? related->request_id : 0,
                          .step_index = related ? related->made : 0,
                          .step_count = related ? related->count : 1};
    return RACKSCHED_OK;
}

static racksched_code start(racksched_client *self, const racksched_options *options,
                            const void *payload, size_t size, racksched_callback *callback,
                            void *context) {
    if (self->closing)
        return was_closed();
    rs_header header = {0};
    racksched_code code = apply_options(self, options, &header);
    if (!code)
        code = connect_process(self);
    if (code)
        return code;
    if (header.step_index == 0)
        header.request_id = ++self->identity.last_request;
    if (rs_caller_has(&self->caller, &header))
        return rs_fail(RACKSCHED_BAD_INPUT, "that call is in flight; copy no racksched_related");
    pending *each = rs_pool_take(&self->calls);
    if (!each)
        return rs_fail(RACKSCHED_OVERLOADED, "%d calls are in flight; wait for some",
                       MAX_IN_FLIGHT);
    *each = (pending){.call = {.header = header,
                               .payload = size ? payload : "",
                               .size = size,
                               .at_least = 1,
                               .timeout = options->deadline},
                      .callback = callback,
                      .context = context};
    double now = rs_now();
    if (size > RS_MAX_PAYLOAD || !rs_caller_start(&self->caller, &each->call, now)) {
        rs_pool_give(&self->calls, each);
        return rs_fail(RACKSCHED_BAD_INPUT, "a payload of %zu bytes is too long; send at most %zu",
                       size, rs_caller_limit(&self->caller, header.service, now));
    }
    if (options->related) {
        options->related->made++;
        options->related->request_id = header.request_id;
    }
    rs_io_flush(&self->io);
    return RACKSCHED_OK;
}

racksched_code racksched_start_sized(size_t options_size, racksched_client *client,
                                     const racksched_options *options, const void *payload,
                                     size_t size, racksched_callback *callback, void *context) {
    if (!client || !callback || (size && !payload))
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_start was given NULL");
    racksched_options known;
    racksched_code code = read_options(&known, options, options_size);
    return code ? code : start(client, &known, payload, size, callback, context);
}

racksched_code racksched_start(racksched_client *client, const racksched_options *options,
                               const void *payload, size_t size, racksched_callback *callback,
                               void *context) {
    return racksched_start_sized(VERSION_1_OPTIONS, client, options, payload, size, callback,
                                 context);
}

// ---- Waiting

static void receive(void *caller, uint32_t owner, rs_packet *packet, double now) {
    (void)owner;
    if (packet)
        rs_caller_receive(caller, packet, now);
}

// Waits for a packet, a timer or `until`, and deals with what has come. Replies are taken before
// timers, so that time which the program spent outside the library sets off no retry.
static void advance(racksched_client *self, double until) {
    rs_caller *caller = &self->caller;
    bool more =
        rs_io_await(&self->io, fmin(until, rs_timers_next(&caller->timers)), receive, caller);
    for (int batch = 0; more && caller->timers.count && batch < RS_CATCH_UP_BATCHES; batch++) {
        more = rs_io_drain(&self->io, self->socket.descriptor, 0, receive, caller) == RS_BATCH;
        // The program gets control back fairly soon, unless a timer would then beat its reply.
        if (batch >= RS_BATCH && rs_timers_next(&caller->timers) > rs_now())
            break;
    }
    rs_caller_tick(caller, rs_now());
    rs_io_flush(&self->io);
}

racksched_code racksched_call_sized(size_t options_size, racksched_client *client,
                                    const racksched_options *options, const void *payload,
                                    size_t size, const void **reply, size_t *reply_size) {
    if (!client || !reply || !reply_size || (size && !payload))
        return rs_fail(RACKSCHED_BAD_INPUT, "racksched_call was given NULL");
    *reply = "";
    *reply_size = 0;
    if (client->in_callback)
        return rs_fail(RACKSCHED_BAD_INPUT, "a callback cannot wait; use racksched_start");
    racksched_options known;
    racksched_code code = read_options(&known, options, options_size);
    if (!code)
        code = start(client, &known, payload, size, NULL, NULL);
    if (code)
        return code;
    client->blocking.waiting = true;
    bool first_is_in_use = client->blocking.reply == client->blocking.replies[0];
    client->blocking.reply = client->blocking.replies[first_is_in_use];
    while (client->blocking.waiting && !client->closing)
        advance(client, INFINITY);
    if (client->closing) {
        free_client(client);
        return was_closed();
    }
    code = outcome(client->blocking.status, client->blocking.reply, client->blocking.size);
    if (!code) {
        *reply = client->blocking.reply;
        *reply_size = client->blocking.size;
    }
    return code;
}

racksched_code racksched_call(racksched_client *client, const racksched_options *options,
                              const void *payload, size_t size, const void **reply,
                              size_t *reply_size) {
    return racksched_call_sized(VERSION_1_OPTIONS, client, options, payload, size, reply,
                                reply_size);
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
    uint64_t endings_before = client->endings;
    while (client->caller.timers.count) {
        advance(client, until);
        if (client->endings != endings_before || rs_now() >= until)
            break;
    }
    if (in_flight)
        *in_flight = client->closing ? 0 : client->caller.timers.count;
    if (!client->closing)
        return RACKSCHED_OK;
    free_client(client);
    return was_closed();
}
