// The bytes of a request or reply, which arrive as numbered pieces, in any order and with repeats.
//
// A short message lies inside its struct. Any other is a chain of small chunks, so that it takes
// little more memory than its size, however it was cut.
#pragma once
#include "engine/packet.h"

enum {
    RS_CHUNK_BYTES = 118, // which makes a chunk two cache lines
    RS_CHUNKS_IN_SLAB = 2048,
    RS_SHORT_BYTES = 24,
};

// A bit for each packet, from the lowest bit of the first byte, as in a receipt.
typedef struct {
    uint8_t bytes[RS_RECEIPT_SIZE];
} rs_bits;

typedef struct rs_chunk {
    struct rs_chunk *next;
    uint8_t index; // of the piece that these bytes are from
    uint8_t size;
    uint8_t bytes[RS_CHUNK_BYTES];
} rs_chunk;

// Where messages get their chunks. All zeros is an empty store. It grows by a slab at a time, and
// reuses every chunk, so at a steady load it allocates nothing.
typedef struct {
    rs_chunk *spare;
    struct rs_slab *slabs;
} rs_chunks;

// All zeros is an empty message.
typedef struct {
    union {
        uint8_t short_bytes[RS_SHORT_BYTES]; // of a message of one piece that fits here
        struct {
            rs_chunk *first, *last; // of any other, in the order of their pieces
        };
    };
    uint32_t size;       // bytes held
    uint8_t count, held; // pieces in the whole, and here so far
} rs_message;

// A position in a whole message, for reading it part by part.
typedef struct {
    const rs_chunk *next;
    const uint8_t *bytes;
    size_t left; // at `bytes`
} rs_reader;

// Whether the bit for packet `index` is set.
static inline bool rs_bit(const rs_bits *bits, unsigned index) {
    return bits->bytes[index / 8] >> index % 8 & 1;
}

// Whether every piece is in.
static inline bool rs_message_whole(const rs_message *message) {
    return message->count && message->held == message->count;
}

// Gives how many pieces of at most `room` bytes a payload needs, and no fewer than `at_least`.
unsigned rs_piece_count(size_t size, size_t room, unsigned at_least);
// Of a payload that is cut into `count` even pieces, gives the size of piece `index`, and its
// start.
size_t rs_piece_span(size_t size, unsigned count, unsigned index, size_t *start);

// Adds piece `index` of `count`. It ignores a repeat, a piece of another count, and a piece for
// which there is no memory, which is then as good as lost.
void rs_message_add(rs_message *message, rs_chunks *chunks, unsigned index, unsigned count,
                    const uint8_t *bytes, size_t size);
// Whether the message, which has several pieces, holds other bytes than these as piece `index`.
bool rs_message_contradicts(const rs_message *message, unsigned index, const uint8_t *bytes,
                            size_t size);
// Gives a bit for each piece that is in.
rs_bits rs_message_held(const rs_message *message);
// Copies up to `room` bytes from the start of a whole or empty message, and gives how many.
size_t rs_message_read(const rs_message *message, uint8_t *into, size_t room);
// Empties a message, and gives its chunks back.
void rs_message_clear(rs_message *message, rs_chunks *chunks);

// Gives a reader at the start of a whole or empty message, which must outlast it.
rs_reader rs_reader_of(const rs_message *message);
// Copies up to `room` more bytes, and gives how many.
size_t rs_reader_take(rs_reader *reader, uint8_t *into, size_t room);

// Frees every chunk, in a message or not.
void rs_chunks_free(rs_chunks *chunks);
