#include "engine/io.h"

#include <errno.h>
#include <math.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

static const double LONGEST_SLEEP = 0.02; // seconds
// Waking from sleep takes much of a wait this short, so such waits are spent polling instead.
static const double QUICK = 1e-4;

double rs_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

void rs_sleep_precisely(void) { prctl(PR_SET_TIMERSLACK, 1); }

static void link_batch(rs_batch *batch) {
    for (int i = 0; i < RS_BATCH; i++) {
        batch->vectors[i] = (struct iovec){batch->data[i], sizeof batch->data[i]};
        batch->headers[i].msg_hdr = (struct msghdr){.msg_name = &batch->peers[i],
                                                    .msg_namelen = sizeof batch->peers[i],
                                                    .msg_iov = &batch->vectors[i],
                                                    .msg_iovlen = 1};
    }
}

void rs_outbox_init(rs_outbox *out) {
    link_batch(&out->batch);
    out->count = 0;
    out->stuck = false;
}

static void init_buffers(rs_io *io) {
    link_batch(&io->in);
    io->out = &io->own_outbox;
    rs_outbox_init(io->out);
}

int rs_io_init(rs_io *io) {
    init_buffers(io);
    io->watched = 0;
    io->poller = epoll_create1(EPOLL_CLOEXEC);
    return io->poller < 0 ? errno : 0;
}

int rs_io_watch(rs_io *io, int socket, uint32_t owner) {
    if (socket < 0)
        return 0;
    // The event carries the owner in its upper half, and the socket in its lower.
    struct epoll_event event = {EPOLLIN, {.u64 = (uint64_t)owner << 32 | (uint32_t)socket}};
    if (epoll_ctl(io->poller, EPOLL_CTL_ADD, socket, &event))
        return errno == EEXIST ? 0 : errno; // services may share a socket
    if (!io->watched++) {
        io->first_socket = socket;
        io->first_owner = owner;
    }
    return 0;
}

int rs_io_init_single(rs_io *io, int socket) {
    init_buffers(io);
    io->poller = -1;
    io->watched = 1;
    io->first_socket = socket;
    struct timeval limit = {.tv_usec = (long)(LONGEST_SLEEP * 1e6)};
    return setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) ? errno : 0;
}

void rs_io_free(rs_io *io) {
    if (io->poller >= 0)
        close(io->poller);
}

void rs_io_send(rs_io *io, int socket, rs_address to, const rs_header *header,
                const uint8_t *payload, size_t size) {
    rs_outbox *out = io->out;
    if (out->count == RS_BATCH || socket != out->socket)
        rs_outbox_flush(out);
    unsigned at = out->count++;
    rs_header swapped = rs_swapped(*header);
    memcpy(out->batch.data[at], &swapped, sizeof swapped);
    if (size)
        memcpy(out->batch.data[at] + sizeof swapped, payload, size);
    out->batch.vectors[at].iov_len = sizeof swapped + size;
    out->batch.peers[at] = rs_sockaddr(to);
    out->socket = socket;
}

// Sends packets from `at` on. Gives how many left, or -1 with errno set if that was none.
static int send_from(rs_outbox *out, unsigned at) {
    rs_batch *batch = &out->batch;
    if (out->count - at > 1)
        return sendmmsg(out->socket, batch->headers + at, out->count - at, MSG_DONTWAIT);
    // For one packet, sendto is cheaper.
    ssize_t sent = sendto(out->socket, batch->data[at], batch->vectors[at].iov_len, MSG_DONTWAIT,
                          (struct sockaddr *)&batch->peers[at], sizeof batch->peers[at]);
    return sent < 0 ? -1 : 1;
}

// The same, but while the socket's buffer is full it waits, for up to RS_SEND_PATIENCE. A packet
// takes up that buffer until the card has sent it, so a long message can fill it.
static int send_patiently(rs_outbox *out, unsigned at) {
    int sent = send_from(out, at);
    // If waiting did not help last time, it would only slow every later send.
    if (sent > 0 || errno != EAGAIN || out->stuck)
        return sent;
    double give_up_at = rs_now() + RS_SEND_PATIENCE;
    do {
        out->stuck = rs_now() >= give_up_at;
        struct pollfd writable = {.fd = out->socket, .events = POLLOUT};
        poll(&writable, 1, (int)(RS_SEND_PAUSE * 1e3));
        sent = send_from(out, at);
    } while (sent < 0 && errno == EAGAIN && !out->stuck);
    return sent;
}

void rs_outbox_flush(rs_outbox *out) {
    unsigned at = 0;
    while (at < out->count) {
        int sent = send_patiently(out, at);
        if (sent > 0) {
            at += (unsigned)sent;
            out->stuck = false;
        } else {
            at++;
        }
    }
    out->count = 0;
}

// Passes the first `count` packets of the incoming batch to `receiver`, and gives `count`.
static int deliver(rs_io *io, int count, uint32_t owner, rs_receiver *receiver, void *context) {
    double now = count > 0 ? rs_now() : 0;
    for (int i = 0; i < count; i++) {
        const struct sockaddr_in *peer = &io->in.peers[i];
        rs_packet packet = {.sender = {ntohl(peer->sin_addr.s_addr), ntohs(peer->sin_port)},
                            .crowded = count >= RS_CROWDED};
        bool valid = rs_packet_parse(&packet, io->in.data[i], io->in.headers[i].msg_len);
        receiver(context, owner, valid ? &packet : NULL, now);
    }
    return count;
}

int rs_io_drain(rs_io *io, int socket, uint32_t owner, rs_receiver *receiver, void *context) {
    int count = recvmmsg(socket, io->in.headers, RS_BATCH, MSG_DONTWAIT, NULL);
    return deliver(io, count, owner, receiver, context);
}

static bool read_one(rs_io *io, int flags) {
    ssize_t size = recvfrom(io->first_socket, io->in.data[0], sizeof io->in.data[0], flags,
                            (struct sockaddr *)io->in.peers, &(socklen_t){sizeof io->in.peers[0]});
    io->in.headers[0].msg_len = (unsigned)size;
    return size >= 0;
}

// Tries to read one packet again and again, and lets other threads run in between.
static bool poll_for_one(rs_io *io, double until) {
    while (!read_one(io, MSG_DONTWAIT)) {
        if (rs_now() >= until)
            return false;
        sched_yield();
    }
    return true;
}

bool rs_io_await(rs_io *io, double until, rs_receiver *receiver, void *context) {
    double began = rs_now();
    bool got = io->was_quick && poll_for_one(io, fmin(began + QUICK, until));
    if (!got) {
        // A blocking read saves a system call, but its time-out is too coarse for a short wait.
        bool far_off = until - began > 2 * LONGEST_SLEEP;
        if (!far_off)
            rs_io_sleep(io, until);
        got = read_one(io, far_off ? 0 : MSG_DONTWAIT);
        io->was_quick = got && rs_now() - began < QUICK;
    }
    if (got)
        deliver(io, 1, 0, receiver, context);
    return got;
}

void rs_io_receive(rs_io *io, rs_receiver *receiver, void *context) {
    if (io->watched == 1) {
        rs_io_drain(io, io->first_socket, io->first_owner, receiver, context);
        return;
    }
    struct epoll_event ready[RS_BATCH];
    int count = epoll_wait(io->poller, ready, RS_BATCH, 0);
    for (int i = 0; i < count; i++) {
        uint64_t tag = ready[i].data.u64;
        rs_io_drain(io, (int)(uint32_t)tag, (uint32_t)(tag >> 32), receiver, context);
    }
}

void rs_io_sleep(rs_io *io, double until) {
    double seconds = fmin(until - rs_now(), LONGEST_SLEEP);
    if (seconds <= 0)
        return;
    // This is ppoll because epoll_wait would round the time up to a millisecond.
    struct pollfd poller = {.fd = io->watched == 1 ? io->first_socket : io->poller,
                            .events = POLLIN};
    ppoll(&poller, 1, &(struct timespec){.tv_nsec = (long)(seconds * 1e9)}, NULL);
}
