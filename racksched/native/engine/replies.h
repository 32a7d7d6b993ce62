// Everything that an agent sends. server_agent/outbox.py does the same in Python.
#pragma once
#include "engine/agent.h"

// Some of a reply's packets: packet `first + n` for each bit n of `mask`, or all if `mask` is 0.
typedef struct {
    unsigned first;
    uint32_t mask;
} rs_wanted;

// Tells the switch one of the server's loads.
void rs_send_report(rs_agent *agent, const rs_report *report, double now);
// Sends a request's packet back to the switch, to be scheduled again.
void rs_send_hand_back(rs_agent *agent, const rs_record *record, const rs_packet *packet,
                       double now);
// Tells a caller which packets of its unanswered request are in.
void rs_send_receipt(rs_agent *agent, const rs_record *record, double now);

// Frees a request's job and bytes, and keeps its answer in their place. An answer that is too long
// for the path, or for the memory that is left, becomes an error.
void rs_keep_answer(rs_agent *agent, rs_record *record, uint8_t status, const uint8_t *payload,
                    size_t size, double now);
// Sends a new answer. `idle` says that its worker found nothing else to do.
void rs_send_answer(rs_agent *agent, const rs_record *record, bool idle, double now);
// Sends what a repeated packet of an answered request calls for.
void rs_send_again(rs_agent *agent, rs_record *record, const rs_header *repeat, rs_wanted wanted,
                   double now);
