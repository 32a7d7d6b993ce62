// One thread's sockets and clock. Packets come in and go out in batches.
#pragma once
#include <sys/socket.h>

#include "engine/packet.h"

#define RS_EXPORT __attribute__((visibility("default")))
// For a flag that another thread sets.
#define RS_IS_SET(flag) __atomic_load_n(&(flag), __ATOMIC_RELAXED)

enum { RS_BATCH = 32 };

typedef struct {
    struct mmsghdr headers[RS_BATCH];
    struct iovec vectors[RS_BATCH];
    struct sockaddr_in peers[RS_BATCH];
    uint8_t data[RS_BATCH][RS_HEADER_SIZE + RS_PACKET_PAYLOAD + 4]; // room to see one too long
} rs_batch;

typedef struct {
    int socket;
    unsigned count;
    rs_batch batch;
} rs_outbox;

typedef struct {
    int poller, watched, first_socket;
    uint32_t first_owner;
    bool was_quick; // the last rs_io_await
    rs_outbox *out; // `own_outbox`, unless a thread has put in one of its own
    rs_outbox own_outbox;
    rs_batch in;
} rs_io;

// `packet` is NULL for one that was malformed.
typedef void rs_receiver(void *context, uint32_t owner, rs_packet *packet, double now);

// Seconds, on the same clock as Python's time.monotonic().
double rs_now(void);

// Otherwise the calling thread's every sleep may be 50 us too long.
void rs_sleep_precisely(void);

static inline struct sockaddr_in rs_sockaddr(rs_address address) {
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons((uint16_t)address.port),
                                .sin_addr = {htonl(address.host)}};
}

// These three give 0 or an errno.
int rs_io_init(rs_io *io);
int rs_io_watch(rs_io *io, int socket, uint32_t owner);
// Makes this blocking socket the only one, for rs_io_await.
int rs_io_block_on(rs_io *io, int socket);
void rs_io_free(rs_io *io);

void rs_io_send(rs_io *io, int socket, rs_address to, const rs_header *header,
                const uint8_t *payload, size_t size);
void rs_outbox_init(rs_outbox *out);
void rs_outbox_flush(rs_outbox *out);
static inline void rs_io_flush(rs_io *io) { rs_outbox_flush(io->out); }
// One batch from one socket. Gives how many packets that was.
int rs_io_drain(rs_io *io, int socket, uint32_t owner, rs_receiver *receiver, void *context);
// Sleeps as below, and receives one packet. False if none came.
bool rs_io_await(rs_io *io, double until, rs_receiver *receiver, void *context);
void rs_io_receive(rs_io *io, rs_receiver *receiver, void *context);
// Until a packet comes, or `until`, but never so long that a flag would go unnoticed.
void rs_io_sleep(rs_io *io, double until);
