// One packet: its checks, and the deadline in its `load`.
#pragma once
#include <stdbool.h>
#include <stddef.h>

#include "structs.h"
#include "wire.h"

typedef struct {
    rs_header header; // in host byte order
    const uint8_t *payload;
    size_t size;
    rs_address sender;
    bool crowded; // it was read with many others
} rs_packet;

// False for bytes that are not a RackSched packet. The payload points into `data`.
bool rs_packet_parse(rs_packet *packet, const uint8_t *data, size_t size);
uint16_t rs_encode_deadline(double seconds);
// The seconds that a synthetic request's payload asks for.
double rs_named_work(const uint8_t *payload, size_t size);
// Infinite if the request did not say.
double rs_time_left(const rs_header *header);
