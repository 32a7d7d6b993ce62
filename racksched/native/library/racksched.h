// RackSched's C library: a server that calls your handler on worker threads, and a client.
//
// Every function that can fail returns a racksched_code, and leaves a message for
// racksched_error(). Nothing here exits the process, prints, or changes how a signal is handled.
#ifndef RACKSCHED_H
#define RACKSCHED_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

// The version of this interface, which rises when something is added to it. A program that was
// built with an earlier header works with a later library. Version 1 did not define this.
#define RACKSCHED_VERSION 2

// The most bytes in a request or a reply. An MTU below 1,456 allows fewer.
#define RACKSCHED_MAX_PAYLOAD 179200

typedef enum {
    RACKSCHED_OK = 0,
    RACKSCHED_HANDLER_ERROR = 1,     // the handler failed
    RACKSCHED_OVERLOADED = 2,        // the request was refused without being run
    RACKSCHED_DEADLINE_EXCEEDED = 3, // nobody waits any more; the request may have run
    RACKSCHED_BAD_INPUT = 4,         // an argument or the description is wrong
    RACKSCHED_SYSTEM_ERROR = 5,      // the system refused a socket, a thread or memory
    RACKSCHED_CLOSED = 6             // the client was closed with the call in flight
} racksched_code;

// Gives the RACKSCHED_VERSION of the library that the program runs with.
unsigned racksched_version(void);

// Gives the message that goes with the last code other than RACKSCHED_OK on this thread.
const char *racksched_error(void);

// Gives NULL, or a message about a setting of this machine that will cost packets, and its remedy.
// Print it when your program starts. It is good until this thread calls this function again.
const char *racksched_warning(void);

// ---- Serving

typedef struct racksched_server racksched_server;

// What a handler is given. The library makes it, and it is good until the handler returns.
// Later versions may add fields at the end.
typedef struct {
    const void *payload;
    size_t size;
    const char *server, *service, *queue; // their names in the rack file
    uint32_t client_id, request_id;
    uint32_t step, steps; // its position among related calls, from 0, and how many there are
} racksched_request;

// Serves one request, on many threads at once. Any code but RACKSCHED_OK fails the call, and the
// caller is told this thread's racksched_error().
typedef racksched_code racksched_handler(racksched_request *request, void *context);

// Appends `size` bytes to the reply, which is sent when the handler returns. If they do not fit, it
// gives RACKSCHED_BAD_INPUT and the call fails, whatever the handler goes on to return.
racksched_code racksched_reply(racksched_request *request, const void *bytes, size_t size);

// Sets this thread's message, and gives RACKSCHED_HANDLER_ERROR for a handler to return.
racksched_code racksched_fail(const char *message);

// Lets other requests run first, if this one's quantum is used up or a higher priority waits. Call
// it often in a long handler, while holding no lock. If it gives RACKSCHED_DEADLINE_EXCEEDED the
// caller has gone, and the handler should return that code.
racksched_code racksched_checkpoint(racksched_request *request);

// Binds the address of the rack's server called `name`, and sets `*server`, to NULL if it fails.
// `description` is the path of a file from `racksched native describe`.
racksched_code racksched_server_open(const char *description, const char *name,
                                     racksched_server **server);

// Passes requests to `handler`, with `context`. It returns once racksched_server_stop has taken
// effect and every handler has returned, and may then be called again.
racksched_code racksched_server_run(racksched_server *server, racksched_handler *handler,
                                    void *context);

// Leaves the rack and finishes what has arrived. A second call gives up on that. It is safe from
// any thread, and in a signal handler.
void racksched_server_stop(racksched_server *server);

// Sets `*count` to one of the totals that the manual lists, such as "served". It is safe from any
// thread.
racksched_code racksched_server_count(racksched_server *server, const char *name, uint64_t *count);

// Frees a server, or does nothing for NULL. A server that is running stops at once, and is freed
// as racksched_server_run returns.
void racksched_server_close(racksched_server *server);

// ---- Calling. One thread at a time may use a client. After a fork, both processes may.

typedef struct racksched_client racksched_client;

// Calls that all reach one server. Set `count`, zero the rest, and name it in that many calls.
typedef struct {
    uint32_t count;
    uint32_t made, request_id;
} racksched_related;

// How to make a call. NULL or zero means the default, for the whole and for each field. Later
// versions may add fields at the end, so start from `{0}` or use designated initializers.
typedef struct {
    const char *service, *queue, *locality; // their names in the rack file
    double deadline;                        // seconds from now
    racksched_related *related;
} racksched_options;

// Is told how a call ended. The reply is good until this returns. It may start calls and may close
// the client, but may not use racksched_call or racksched_wait. If it forks, the child must exit or
// exec without using the client or returning.
typedef void racksched_callback(void *context, racksched_code code, const void *reply, size_t size);

// Binds the address of the rack's client called `name`, or of the first if that is NULL. It sets
// `*client`, to NULL if it fails. `description` is as for racksched_server_open.
racksched_code racksched_client_open(const char *description, const char *name,
                                     racksched_client **client);

// Sends a request, retries it until its deadline, and sets `*reply` and `*reply_size`. The reply is
// good until this client's next racksched_call returns. Other calls' callbacks run meanwhile.
racksched_code racksched_call(racksched_client *client, const racksched_options *options,
                              const void *payload, size_t size, const void **reply,
                              size_t *reply_size);

// Sends a request and does not wait. If this succeeds `callback` is called once, from
// racksched_wait, racksched_call or racksched_client_close. `payload` must stay as it is until
// then.
racksched_code racksched_start(racksched_client *client, const racksched_options *options,
                               const void *payload, size_t size, racksched_callback *callback,
                               void *context);

// Takes replies and sends retries until a call ends, none is in flight, or `seconds` have passed.
// Unless `in_flight` is NULL, it is set to the number of calls that are left.
racksched_code racksched_wait(racksched_client *client, double seconds, size_t *in_flight);

// Cancels the calls in flight, whose callbacks get RACKSCHED_CLOSED, and frees the client. It does
// nothing for NULL. From a callback, it takes effect as the racksched_wait or racksched_call that
// ran the callback returns, which then gives RACKSCHED_CLOSED.
void racksched_client_close(racksched_client *client);

// These two are racksched_call and racksched_start, told how large the program takes the options to
// be, which is what lets that struct grow. The macros below use them, so C and C++ need not.
// An option that is set, and is newer than the library, gives RACKSCHED_BAD_INPUT.
racksched_code racksched_call_sized(size_t options_size, racksched_client *client,
                                    const racksched_options *options, const void *payload,
                                    size_t size, const void **reply, size_t *reply_size);
racksched_code racksched_start_sized(size_t options_size, racksched_client *client,
                                     const racksched_options *options, const void *payload,
                                     size_t size, racksched_callback *callback, void *context);
#define racksched_call(...) racksched_call_sized(sizeof(racksched_options), __VA_ARGS__)
#define racksched_start(...) racksched_start_sized(sizeof(racksched_options), __VA_ARGS__)

// ---- Functions that a rack file names. Declare yours with these types to have them checked.

// If a handler NAME has a NAME_setup, that runs once before the server starts, and may set
// `*context` for the handler. Any code but RACKSCHED_OK keeps the server from starting.
typedef racksched_code racksched_setup(const char *server, void **context);

// A driver writes a request of up to `room` bytes, and gives its size. `random` follows the seed.
typedef size_t racksched_driver(uint64_t random, void *payload, size_t room);

// If a driver NAME has a NAME_check, that judges the reply to each of its requests.
typedef racksched_code racksched_check(const void *payload, size_t size, const void *reply,
                                       size_t reply_size);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
#endif
