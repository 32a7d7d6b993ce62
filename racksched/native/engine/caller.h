// The client's side of the protocol: calls out, retries, and replies in.
//
// A caller has no thread and reads no clock. Its application, library/client.c or
// load/generator.c, passes it packets and the time.
//
// client/caller.py is the same client in Python. Change the two together:
// tests/ends/test_traces.py expects the same packets from both.
#pragma once
#include "engine/answer.h"
#include "engine/io.h"
#include "engine/path.h"
#include "engine/pool.h"
#include "engine/timers.h"

// One call. The application owns it, zeroes it, and fills in the first group of fields.
typedef struct rs_call {
    rs_header header;       // its service, locality, queue, request ID and steps
    const uint8_t *payload; // which must stay as it is until the call ends
    size_t size;
    uint8_t at_least;  // packets to cut it into
    double packet_gap; // seconds between the first copies of its packets
    double timeout;    // seconds, or 0 for the rack's deadline

    struct rs_call *same_bucket;
    rs_timer timer;
    double deadline;
    double back_off;     // the last wait for an answer, in multiples of `retry`
    double prompt_until; // an answer before this time is owed to the last retry
    uint8_t packets_sent;
    uint8_t attempts; // retries so far, modulo 256
    bool asked;       // it has asked for a receipt, and had none since
    bool has_receipt; // `held` is the server's word, and recent
    rs_bits held;     // the packets that the server has
    rs_answer answer;
} rs_call;

// The application zeroes it, and fills in the first group of fields.
typedef struct rs_caller {
    const rs_settings *settings;
    const rs_client *client;
    rs_io *io;
    // Is told that a call has ended, and is the application's again. `reply` is good until this
    // returns, and is empty if the deadline ended the call.
    void (*ended)(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now);
    void *context;
    bool overload_control; // state deadlines, and keep retries within the budget

    rs_call **buckets; // the calls in flight, by request ID
    uint32_t mask;     // one less than the buckets
    uint32_t random;   // the state of the generator behind the retries' jitter
    rs_timers timers;  // one for each call in flight
    rs_chunks chunks;
    rs_path path;
    double budget, budget_at; // the retries that may be sent, as of that time
    uint64_t calls, retries;  // so far
} rs_caller;

// Sets up a caller for up to `max_calls` at once. Gives 0 or an errno. Free it either way.
int rs_caller_init(rs_caller *caller, uint32_t max_calls);
// Frees a caller, or one that is all zeros. Its calls are not told.
void rs_caller_free(rs_caller *caller);
// Gives the longest payload that the path to a service takes now.
size_t rs_caller_limit(rs_caller *caller, unsigned service, double now);
// Sends a call's request. False, with nothing sent, if its payload is over the limit.
bool rs_caller_start(rs_caller *caller, rs_call *call, double now);
// Whether a call with this request ID and step is in flight.
bool rs_caller_has(const rs_caller *caller, const rs_header *header);
// Tells a call's server that nobody waits any more, and ends the call as expired.
void rs_caller_cancel(rs_caller *caller, rs_call *call, double now);
// Cancels every call in flight.
void rs_caller_cancel_all(rs_caller *caller, double now);
// Takes a packet from the network, which may end a call.
void rs_caller_receive(rs_caller *caller, const rs_packet *packet, double now);
// Sends the retries that are due, and ends calls whose deadline has come. Gives when to call it
// again, which any other call may bring forward.
double rs_caller_tick(rs_caller *caller, double now);
