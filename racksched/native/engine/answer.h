// Puts a call's reply together from its packets, which must all come from one execution.
//
// A request can run twice, on two servers, and the switch gives both replies the same source. So a
// packet joins the others only if it shows the same origin. docs/wire-format.md, "One execution's
// reply", gives the rules, and client/answer.py does the same in Python.
#pragma once
#include "engine/message.h"

// What a reply's packet shows of the execution that made it.
typedef struct {
    bool numbered;      // its server numbers executions, which those of earlier releases do not
    uint16_t execution; // that number
    uint8_t attempt;    // which copy of the request it answers
    uint8_t status;
} rs_origin;

// All zeros is an answer of which nothing has come.
typedef struct {
    rs_message message;
    rs_origin origin;
    bool begun; // some packet of a long reply has come, so the request has run
    bool torn;  // it has had to start again, so retries may be reaching more than one server
} rs_answer;

// Takes a reply's packet. True if `answer` is now one execution's whole reply.
bool rs_answer_take(rs_answer *answer, rs_chunks *chunks, const rs_packet *packet);
// Drops the packets that could not safely be joined to a retry's. True if that retry may ask for
// only the missing packets, and false if it must ask for the whole reply.
bool rs_answer_before_retry(rs_answer *answer, rs_chunks *chunks);
