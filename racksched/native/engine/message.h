// A request or reply in pieces, which may come in any order and with repeats.
#pragma once
#include "engine/packet.h"
#include "engine/pool.h"

// A bit for each packet, from the lowest bit of the first byte, as in a receipt.
typedef struct {
    uint8_t bytes[RS_RECEIPT_SIZE];
} rs_bits;

typedef struct rs_piece {
    struct rs_piece *next;
    uint16_t index, size;
    uint8_t bytes[RS_PACKET_PAYLOAD];
} rs_piece;

// All zeros is an empty message. A short one needs no piece from the pool.
typedef struct {
    rs_piece *pieces; // in order
    uint8_t count, held, short_size;
    uint8_t short_bytes[21];
} rs_message;

static inline bool rs_bit(const rs_bits *bits, unsigned index) {
    return bits->bytes[index / 8] >> index % 8 & 1;
}

static inline bool rs_message_whole(const rs_message *message) {
    return message->count && message->held == message->count;
}

// How a payload is cut: into `count` even pieces, of which this gives one's start and size.
unsigned rs_piece_count(size_t size, size_t room, unsigned at_least);
size_t rs_piece_span(size_t size, unsigned count, unsigned index, size_t *start);

// Ignores a repeat, a piece of another count, and one for which the pool has no room.
void rs_message_add(rs_message *message, rs_pool *pool, unsigned index, unsigned count,
                    const uint8_t *bytes, size_t size);
rs_bits rs_message_held(const rs_message *message);
// Of a whole message.
const uint8_t *rs_message_piece(const rs_message *message, unsigned index, size_t *size);
// Copies up to `room` bytes from the start of a whole message, and says how many.
size_t rs_message_read(const rs_message *message, uint8_t *into, size_t room);
void rs_message_clear(rs_message *message, rs_pool *pool);
