#include "engine/message.h"

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

unsigned rs_piece_count(size_t size, size_t room, unsigned at_least) {
    size_t count = (size + room - 1) / room;
    return count > at_least ? (unsigned)count : at_least;
}

size_t rs_piece_span(size_t size, unsigned count, unsigned index, size_t *start) {
    size_t each = (size + count - 1) / count;
    *start = least(each * index, size);
    return least(each, size - *start);
}

void rs_message_add(rs_message *message, rs_pool *pool, unsigned index, unsigned count,
                    const uint8_t *bytes, size_t size) {
    if (!message->count)
        message->count = (uint8_t)count;
    if (message->count != count || rs_message_whole(message))
        return;
    if (count == 1 && size <= sizeof message->short_bytes) {
        memcpy(message->short_bytes, bytes, size);
        message->short_size = (uint8_t)size;
        message->held = 1;
        return;
    }
    rs_piece **place = &message->pieces;
    while (*place && (*place)->index < index)
        place = &(*place)->next;
    rs_piece *piece = *place && (*place)->index == index ? NULL : rs_pool_take(pool);
    if (!piece)
        return;
    piece->next = *place;
    piece->index = (uint16_t)index;
    piece->size = (uint16_t)size;
    memcpy(piece->bytes, bytes, size);
    *place = piece;
    message->held++;
}

rs_bits rs_message_held(const rs_message *message) {
    rs_bits bits = {{message->held && !message->pieces}};
    for (const rs_piece *piece = message->pieces; piece; piece = piece->next)
        bits.bytes[piece->index / 8] |= 1U << piece->index % 8;
    return bits;
}

const uint8_t *rs_message_piece(const rs_message *message, unsigned index, size_t *size) {
    const rs_piece *piece = message->pieces;
    while (piece && piece->index != index)
        piece = piece->next;
    *size = piece ? piece->size : message->short_size;
    return piece ? piece->bytes : message->short_bytes;
}

size_t rs_message_read(const rs_message *message, uint8_t *into, size_t room) {
    size_t copied = least(message->short_size, room);
    memcpy(into, message->short_bytes, copied);
    for (const rs_piece *piece = message->pieces; piece && copied < room; piece = piece->next) {
        size_t size = least(piece->size, room - copied);
        memcpy(into + copied, piece->bytes, size);
        copied += size;
    }
    return copied;
}

void rs_message_clear(rs_message *message, rs_pool *pool) {
    while (message->pieces) {
        rs_piece *piece = message->pieces;
        message->pieces = piece->next;
        rs_pool_give(pool, piece);
    }
    *message = (rs_message){0};
}
