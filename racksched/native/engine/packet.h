// One packet as it was received: its checks, and its deadline. A request has no load to report,
// so it carries its deadline in the header's `load` field.
// protocol/wire.py does the same in Python, and is where the layout is defined.
#pragma once
#include <stdbool.h>
#include <stddef.h>

#include "structs.h"
#include "wire.h"

typedef struct {
    rs_header header; // in host byte order
    const uint8_t *payload;
    size_t size; // of the payload
    rs_address sender;
    bool crowded; // it was read with many others, so the reader has fallen behind
} rs_packet;

// Fills in the header and payload, which points into `data`. False if it is no RackSched packet.
bool rs_packet_parse(rs_packet *packet, const uint8_t *data, size_t size);
// Gives the `load` of a request whose caller will wait `seconds` more, rounded up.
uint16_t rs_encode_deadline(double seconds);
// Gives the seconds that a request's caller will still wait, or infinity if it did not say.
double rs_time_left(const rs_header *header);
// Gives the seconds of work that a synthetic request's payload asks for.
double rs_named_work(const uint8_t *payload, size_t size);
