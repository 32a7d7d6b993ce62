// Everything that an agent sends.
#pragma once
#include "engine/agent.h"

void rs_send_report(rs_agent *agent, const rs_report *report, double now);
void rs_send_hand_back(rs_agent *agent, const rs_record *record, const rs_packet *packet,
                       double now);
// Keeps the answer for repeats, and sends it.
void rs_send_answer(rs_agent *agent, rs_record *record, uint8_t status, const uint8_t *payload,
                    size_t size, bool idle, double now);
// What a repeated packet of an answered request calls for. `wanted` has its address fields as sent.
void rs_send_again(rs_agent *agent, const rs_record *record, const rs_header *repeat,
                   rs_address wanted, double now);
void rs_send_receipt(rs_agent *agent, const rs_record *record, double now);
