#include "engine/message.h"

#include <stdlib.h>
#include <string.h>

typedef struct rs_slab {
    struct rs_slab *next;
    rs_chunk chunks[RS_CHUNKS_IN_SLAB];
} rs_slab;

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static bool is_short(const rs_message *message) {
    return message->count == 1 && message->size <= RS_SHORT_BYTES;
}

static void give_back(rs_chunks *chunks, rs_chunk *first, rs_chunk *last) {
    last->next = chunks->spare;
    chunks->spare = first;
}

// NULL if there is no memory.
static rs_chunk *take_chunk(rs_chunks *chunks) {
    if (!chunks->spare) {
        rs_slab *slab = malloc(sizeof *slab);
        if (!slab)
            return NULL;
        slab->next = chunks->slabs;
        chunks->slabs = slab;
        for (size_t i = RS_CHUNKS_IN_SLAB; i > 0; i--)
            give_back(chunks, &slab->chunks[i - 1], &slab->chunks[i - 1]);
    }
    rs_chunk *chunk = chunks->spare;
    chunks->spare = chunk->next;
    chunk->next = NULL;
    return chunk;
}

void rs_chunks_free(rs_chunks *chunks) {
    while (chunks->slabs) {
        rs_slab *slab = chunks->slabs;
        chunks->slabs = slab->next;
        free(slab);
    }
    chunks->spare = NULL;
}

unsigned rs_piece_count(size_t size, size_t room, unsigned at_least) {
    size_t count = (size + room - 1) / room;
    return count > at_least ? (unsigned)count : at_least;
}

size_t rs_piece_span(size_t size, unsigned count, unsigned index, size_t *start) {
    size_t each = (size + count - 1) / count;
    *start = least(each * index, size);
    return least(each, size - *start);
}

// Copies a piece into a new chain, which has one chunk even for an empty piece. Gives its first
// chunk and sets `last`, or gives NULL if there is no memory.
static rs_chunk *make_chain(rs_chunks *chunks, unsigned index, const uint8_t *bytes, size_t size,
                            rs_chunk **last) {
    rs_chunk *first = NULL;
    size_t copied = 0;
    do {
        rs_chunk *chunk = take_chunk(chunks);
        if (!chunk) {
            if (first)
                give_back(chunks, first, *last);
            return NULL;
        }
        chunk->index = (uint8_t)index;
        chunk->size = (uint8_t)least(size - copied, RS_CHUNK_BYTES);
        memcpy(chunk->bytes, bytes + copied, chunk->size);
        copied += chunk->size;
        if (first)
            (*last)->next = chunk;
        else
            first = chunk;
        *last = chunk;
    } while (copied < size);
    return first;
}

// Gives the last chunk of the pieces before piece `index`, or NULL if none of those is in.
static rs_chunk *chunk_before(const rs_message *message, unsigned index) {
    if (message->last && message->last->index < index)
        return message->last; // the usual case, since pieces mostly come in order
    rs_chunk *before = NULL;
    for (rs_chunk *chunk = message->first; chunk && chunk->index < index; chunk = chunk->next)
        before = chunk;
    return before;
}

void rs_message_add(rs_message *message, rs_chunks *chunks, unsigned index, unsigned count,
                    const uint8_t *bytes, size_t size) {
    if (message->held && (message->count != count || rs_message_whole(message)))
        return;
    if (count == 1 && size <= RS_SHORT_BYTES) {
        memcpy(message->short_bytes, bytes, size);
    } else {
        rs_chunk *before = chunk_before(message, index);
        rs_chunk **place = before ? &before->next : &message->first;
        if (*place && (*place)->index == index)
            return;
        rs_chunk *last = NULL;
        rs_chunk *first = make_chain(chunks, index, bytes, size, &last);
        if (!first)
            return;
        last->next = *place;
        *place = first;
        if (!last->next)
            message->last = last;
    }
    message->count = (uint8_t)count;
    message->size += (uint32_t)size;
    message->held++;
}

bool rs_message_contradicts(const rs_message *message, unsigned index, const uint8_t *bytes,
                            size_t size) {
    const rs_chunk *before = chunk_before(message, index);
    const rs_chunk *chunk = before ? before->next : message->first;
    if (!chunk || chunk->index != index)
        return false;
    size_t compared = 0;
    for (; chunk && chunk->index == index; chunk = chunk->next) {
        if (chunk->size > size - compared ||
            memcmp(chunk->bytes, bytes + compared, chunk->size) != 0)
            return true;
        compared += chunk->size;
    }
    return compared != size;
}

rs_bits rs_message_held(const rs_message *message) {
    if (is_short(message))
        return (rs_bits){.bytes = {1}};
    rs_bits bits = {0};
    for (const rs_chunk *chunk = message->first; chunk; chunk = chunk->next)
        bits.bytes[chunk->index / 8] |= 1U << chunk->index % 8;
    return bits;
}

rs_reader rs_reader_of(const rs_message *message) {
    if (is_short(message))
        return (rs_reader){.bytes = message->short_bytes, .left = message->size};
    return (rs_reader){.next = message->first};
}

size_t rs_reader_take(rs_reader *reader, uint8_t *into, size_t room) {
    size_t copied = 0;
    while (copied < room && (reader->left || reader->next)) {
        if (!reader->left) {
            const rs_chunk *chunk = reader->next;
            *reader = (rs_reader){.next = chunk->next, .bytes = chunk->bytes, .left = chunk->size};
        }
        size_t size = least(reader->left, room - copied);
        memcpy(into + copied, reader->bytes, size);
        reader->bytes += size;
        reader->left -= size;
        copied += size;
    }
    return copied;
}

size_t rs_message_read(const rs_message *message, uint8_t *into, size_t room) {
    rs_reader reader = rs_reader_of(message);
    return rs_reader_take(&reader, into, room);
}

void rs_message_clear(rs_message *message, rs_chunks *chunks) {
    if (!is_short(message) && message->first)
        give_back(chunks, message->first, message->last);
    *message = (rs_message){0};
}
