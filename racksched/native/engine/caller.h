// The client's side of the protocol: calls out, retries, and replies in.
#pragma once
#include "engine/io.h"
#include "engine/message.h"
#include "engine/timers.h"

// The application owns it, zeroes it, and fills in the first group.
typedef struct rs_call {
    rs_header header; // service, locality, queue, request ID and steps
    const uint8_t *payload;
    size_t size;
    uint8_t at_least; // packets
    double packet_gap;
    double timeout; // 0 for the rack's deadline

    struct rs_call *same_bucket;
    rs_timer timer;
    double deadline, back_off;
    double prompt_until; // an answer before this is owed to the last retry
    uint8_t packets_sent;
    bool asked;     // for a receipt, which has not come
    bool selective; // the server has shown that it deals in what is missing
    rs_bits held;   // by the server, as its last receipt said
    rs_message reply;
} rs_call;

typedef struct rs_caller {
    const rs_settings *settings;
    const rs_client *client;
    rs_io *io;
    // The call is the application's again. `reply` is empty if the deadline ended it.
    void (*ended)(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now);
    void *context;
    bool overload_control;

    rs_call **buckets;
    uint32_t mask, random;
    rs_timers timers;
    rs_pool pieces;
    double budget, budget_at;
    uint64_t retries;
} rs_caller;

// Fill in the first group beforehand. Gives 0 or an errno; free it either way.
int rs_caller_init(rs_caller *caller, uint32_t max_calls);
void rs_caller_free(rs_caller *caller);
// False if the payload does not fit the packets of one request.
bool rs_caller_start(rs_caller *caller, rs_call *call, double now);
bool rs_caller_has(const rs_caller *caller, const rs_header *header);
// Tells the servers that nobody waits any more, and ends every call as expired.
void rs_caller_cancel_all(rs_caller *caller, double now);
void rs_caller_receive(rs_caller *caller, const rs_packet *packet, double now);
// Retries and gives up. Gives when to call it again.
double rs_caller_tick(rs_caller *caller, double now);
