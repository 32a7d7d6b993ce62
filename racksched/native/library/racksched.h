// RackSched's C library: a server that calls a handler on worker threads, and a client.
// Nothing here exits the process, prints, or touches a signal's disposition.
#ifndef RACKSCHED_H
#define RACKSCHED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

#define RACKSCHED_MAX_PAYLOAD 179200

typedef enum {
    RACKSCHED_OK = 0,
    RACKSCHED_HANDLER_ERROR = 1,     // the handler failed
    RACKSCHED_OVERLOADED = 2,        // the server refused the request without running it
    RACKSCHED_DEADLINE_EXCEEDED = 3, // nobody waits any more; the request may have run
    RACKSCHED_BAD_INPUT = 4,
    RACKSCHED_SYSTEM_ERROR = 5,
    RACKSCHED_CLOSED = 6 // the client was closed with the call in flight
} racksched_code;

// The message that goes with the last code other than RACKSCHED_OK on this thread.
const char *racksched_error(void);

// ---- Serving. `description` is the path of a file from `racksched native describe`.

typedef struct racksched_server racksched_server;

// Made by the library, and good until the handler returns. Fields may be added at the end.
typedef struct {
    const void *payload;
    size_t size;
    const char *server, *service, *queue;
    uint32_t client_id, request_id;
    uint32_t step, steps; // among related calls, from 0
} racksched_request;

// Runs on many threads at once. Any code but RACKSCHED_OK fails the call, with racksched_error().
typedef racksched_code racksched_handler(racksched_request *request, void *context);

// Appends to the reply, which is sent when the handler returns.
racksched_code racksched_reply(racksched_request *request, const void *bytes, size_t size);
// Sets this thread's message, and gives RACKSCHED_HANDLER_ERROR to return.
racksched_code racksched_fail(const char *message);
// Lets others run if this request's quantum is used up or a higher priority waits. Call it often
// in a long handler, holding no lock. RACKSCHED_DEADLINE_EXCEEDED says to return at once.
racksched_code racksched_checkpoint(racksched_request *request);

racksched_code racksched_server_open(const char *description, const char *name,
                                     racksched_server **server);
// Serves until racksched_server_stop has taken effect and every handler has returned.
racksched_code racksched_server_run(racksched_server *server, racksched_handler *handler,
                                    void *context);
// Leaves the rack and finishes what has arrived; a second call gives up on that.
// Safe from any thread, and in a signal handler.
void racksched_server_stop(racksched_server *server);
// One of the totals that the manual lists, such as "served". Safe from any thread.
racksched_code racksched_server_count(racksched_server *server, const char *name, uint64_t *count);
// Not while it runs.
void racksched_server_close(racksched_server *server);

// ---- Calling. One thread at a time may use a client. After a fork, both processes may.

typedef struct racksched_client racksched_client;

// Calls that all reach one server. Set `count`, zero the rest, and name it in that many calls.
typedef struct {
    uint32_t count;
    uint32_t made, request_id;
} racksched_related;

// NULL or zero means the default, for the whole and for each field.
typedef struct {
    const char *service, *queue, *locality;
    double deadline; // seconds from now
    racksched_related *related;
} racksched_options;

// The reply is good until this returns. It may start calls, but not wait, call or close.
typedef void racksched_callback(void *context, racksched_code code, const void *reply, size_t size);

// A NULL `name` is the rack's first client.
racksched_code racksched_client_open(const char *description, const char *name,
                                     racksched_client **client);
// Waits for the reply, which is good until this client's next racksched_call returns.
racksched_code racksched_call(racksched_client *client, const racksched_options *options,
                              const void *payload, size_t size, const void **reply,
                              size_t *reply_size);
// Sends a request. If this succeeds `callback` is called once, from racksched_wait, racksched_call
// or racksched_client_close, and `payload` must stay as it is until then.
racksched_code racksched_start(racksched_client *client, const racksched_options *options,
                               const void *payload, size_t size, racksched_callback *callback,
                               void *context);
// Takes replies and sends retries until a call ends, none is in flight, or `seconds` have passed.
// `in_flight` may be NULL.
racksched_code racksched_wait(racksched_client *client, double seconds, size_t *in_flight);
// Cancels the calls in flight.
void racksched_client_close(racksched_client *client);

// ---- For functions that a rack file names. Declare yours with these types to have them checked.

// HANDLER_setup, if there is one, runs once before the server starts, and makes its context.
typedef racksched_code racksched_setup(const char *server, void **context);
// A driver writes a request of up to `room` bytes, and gives its size. `random` follows the seed.
typedef size_t racksched_driver(uint64_t random, void *payload, size_t room);
// DRIVER_check, if there is one, judges each reply.
typedef racksched_code racksched_check(const void *payload, size_t size, const void *reply,
                                       size_t reply_size);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
#endif
