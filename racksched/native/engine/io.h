// One thread's sockets and clock. Packets come in and go out in batches, to save system calls.
#pragma once
#include <sys/socket.h>

#include "engine/packet.h"

// Marks a function that Python calls. All others are hidden.
#define RS_EXPORT __attribute__((visibility("default")))
// Reads a flag that another thread sets.
#define RS_IS_SET(flag) __atomic_load_n(&(flag), __ATOMIC_RELAXED)

// A buffer is a little larger than the largest packet, so that a longer one is seen to be too long.
enum { RS_BUFFER_SIZE = RS_HEADER_SIZE + RS_PACKET_PAYLOAD + 4 };

// The buffers for one call of recvmmsg or sendmmsg.
typedef struct {
    struct mmsghdr headers[RS_BATCH];
    struct iovec vectors[RS_BATCH];
    struct sockaddr_in peers[RS_BATCH];
    uint8_t data[RS_BATCH][RS_BUFFER_SIZE];
} rs_batch;

// Packets that wait to be sent together, all from one socket.
typedef struct {
    int socket;
    unsigned count;
    bool stuck; // the last wait for room in the socket's buffer was in vain
    rs_batch batch;
} rs_outbox;

typedef struct {
    int poller;  // an epoll descriptor, or -1
    int watched; // how many sockets; with only one, the poller is bypassed
    int first_socket;
    uint32_t first_owner;
    bool was_quick; // the last rs_io_await got its packet almost at once
    rs_outbox *out; // `own_outbox`, unless a thread has put in one of its own
    rs_outbox own_outbox;
    rs_batch in;
} rs_io;

// Is given each packet that arrives, with the `owner` that its socket was watched for. `packet` is
// NULL if it was malformed, and is otherwise good until this returns.
typedef void rs_receiver(void *context, uint32_t owner, rs_packet *packet, double now);

// Gives seconds, on the same clock as Python's time.monotonic().
double rs_now(void);
// Makes the calling thread's sleeps end on time. Otherwise each may be 50 us too long.
void rs_sleep_precisely(void);

// Gives an address as the kernel takes it.
static inline struct sockaddr_in rs_sockaddr(rs_address address) {
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons((uint16_t)address.port),
                                .sin_addr = {htonl(address.host)}};
}

// Sets up for any number of sockets. Gives 0 or an errno. Free it either way.
int rs_io_init(rs_io *io);
// Adds a socket to those that rs_io_receive reads, or does nothing for -1. Gives 0 or an errno.
int rs_io_watch(rs_io *io, int socket, uint32_t owner);
// Closes what rs_io_init opened, but no socket.
void rs_io_free(rs_io *io);
// Sets up for one blocking socket, and rs_io_await. Gives 0 or an errno. It needs no freeing.
int rs_io_init_single(rs_io *io, int socket);

// Puts a packet in the outbox. It leaves at the next flush, or when the outbox is full.
void rs_io_send(rs_io *io, int socket, rs_address to, const rs_header *header,
                const uint8_t *payload, size_t size);
// Makes an empty outbox.
void rs_outbox_init(rs_outbox *out);
// Sends an outbox's packets. While the socket's buffer is full it waits, so long as the card keeps
// sending. A packet that cannot be sent is dropped, and a retry mends that as it does any loss.
void rs_outbox_flush(rs_outbox *out);
// Sends the packets that rs_io_send has collected.
static inline void rs_io_flush(rs_io *io) { rs_outbox_flush(io->out); }

// Reads one batch from one socket, without waiting. Gives how many packets that was, or -1.
int rs_io_drain(rs_io *io, int socket, uint32_t owner, rs_receiver *receiver, void *context);
// Reads one batch from each watched socket that has packets, without waiting.
void rs_io_receive(rs_io *io, rs_receiver *receiver, void *context);
// Sleeps until a packet comes or `until`, but never so long that a flag would go unnoticed.
void rs_io_sleep(rs_io *io, double until);
// Sleeps in the same way, and then reads one packet from the single socket. False if none came.
bool rs_io_await(rs_io *io, double until, rs_receiver *receiver, void *context);
