// A caller and an echoing agent on a made-up network and clock. usage: fuzz SEED CALLS
// First the network only loses, repeats and reorders, and every reply must be right. Then it also
// mangles and invents packets, and nothing may crash or leak.
#include <math.h>
#include <stdio.h>

#include "engine/agent.h"
#include "engine/caller.h"

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), abort()))

enum { CALLER = 1000, SERVER, ROOM = 1394, IN_FLIGHT = 4096, CALLS = 8, LONGEST = 128 * ROOM };

typedef struct {
    int from;
    size_t size;
    uint8_t *data; // allocated to its size, so that the sanitizer sees a read past the end
} datagram;

static datagram network[IN_FLIGHT];
static unsigned in_flight, answered;
static bool hostile, in_use[CALLS];
static rs_call calls[CALLS];
static uint8_t source[2 * LONGEST], scratch[RS_MAX_PAYLOAD];
static uint64_t state;
static rs_io io;
static rs_agent agent;
static rs_caller caller;

static uint32_t below(uint32_t limit) {
    state = state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(state >> 33) % limit;
}

static void carry(int from, const void *data, size_t size) {
    if (in_flight < IN_FLIGHT)
        network[in_flight++] = (datagram){from, size, memcpy(malloc(size), data, size)};
}

ssize_t __wrap_sendto(int socket, const void *data, size_t size, int flags, const void *to,
                      socklen_t to_size) {
    (void)flags;
    (void)to;
    (void)to_size;
    CHECK(hostile || size <= RS_HEADER_SIZE + ROOM);
    for (int copies = below(20) ? 1 + !below(20) : 0; copies > 0; copies--)
        carry(socket, data, size);
    return (ssize_t)size;
}

int __wrap_sendmmsg(int socket, struct mmsghdr *messages, unsigned count, int flags) {
    for (unsigned i = 0; i < count; i++) {
        const struct iovec *vector = messages[i].msg_hdr.msg_iov;
        __wrap_sendto(socket, vector->iov_base, vector->iov_len, flags, NULL, 0);
    }
    return (int)count;
}

static void mangle(const datagram *original) {
    static const uint8_t edges[] = {0, 1, 2, 3, 4, 7, 8, 31, 32, 127, 128, 129, 255};
    uint8_t data[1500] = {0};
    memcpy(data, original->data, original->size);
    for (uint32_t edits = below(4); edits > 0; edits--)
        data[below(RS_HEADER_SIZE + 4)] = below(4) ? edges[below(sizeof edges)] : below(256);
    size_t size = below(8) ? original->size : 1 + below(below(2) ? 48 : sizeof data);
    carry(below(8) ? original->from : CALLER + SERVER - original->from, data, size);
}

static void deliver(double now) {
    datagram *chosen = &network[below(in_flight)], each = *chosen;
    *chosen = network[--in_flight];
    if (hostile && !below(3))
        mangle(&each);
    rs_packet packet = {.sender = {1, 1}};
    bool valid = rs_packet_parse(&packet, each.data, each.size);
    CHECK(valid || hostile);
    if (each.from == CALLER || (valid && packet.header.type == RS_HAND_BACK))
        rs_agent_receive(&agent, valid ? &packet : NULL, now);
    else if (valid)
        rs_caller_receive(&caller, &packet, now);
    free(each.data);
}

static void ended(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now) {
    (void)context;
    (void)now;
    size_t size = rs_message_read(reply, scratch, sizeof scratch);
    CHECK(hostile ||
          (status == RS_OK && size == call->size && !memcmp(scratch, call->payload, size)));
    answered++;
    in_use[call - calls] = false;
}

static void work(double now) {
    if (!agent.workers.busy || below(3))
        return;
    rs_job *job = rs_job_at(agent.workers.running.next);
    if (!below(4)) {
        rs_agent_preempt(&agent, job, now);
        return;
    }
    size_t size = rs_message_read(&rs_record_of(job)->message, scratch, sizeof scratch);
    rs_agent_finish(&agent, job, RS_OK, scratch, size, now);
}

static double run(unsigned count, double now) {
    static uint32_t request_id = UINT32_MAX - 20;
    answered = 0;
    for (unsigned started = 0; answered < count || in_flight || agent.workers.busy; now += 0.01) {
        unsigned slot = below(CALLS);
        if (started < count && !in_use[slot]) {
            calls[slot] = (rs_call){
                .header = {.request_id = request_id++, .queue = below(2), .step_count = 1},
                .payload = source + below(LONGEST),
                .size = below(16) ? below(below(2) ? 40 : 4 * ROOM)
                                  : LONGEST - below(2) * below(LONGEST),
                .at_least = 1};
            CHECK(rs_caller_start(&caller, &calls[slot], now));
            in_use[slot] = true;
            started++;
        }
        rs_caller_tick(&caller, now);
        rs_agent_tick(&agent, now);
        work(now);
        rs_io_flush(&io);
        for (unsigned burst = below(100); burst > 0 && in_flight; burst--)
            deliver(now);
    }
    return now;
}

// Whether no message holds a chunk, in which case the spare ones make up whole slabs.
static bool all_spare(const rs_chunks *chunks) {
    size_t spare = 0;
    for (const rs_chunk *chunk = chunks->spare; chunk; chunk = chunk->next)
        spare++;
    return spare && spare % RS_CHUNKS_IN_SLAB == 0;
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    state = strtoull(argv[1], NULL, 10);
    unsigned count = (unsigned)strtoul(argv[2], NULL, 10);
    for (size_t i = 0; i < sizeof source; i++)
        source[i] = (uint8_t)below(256);
    rs_settings settings = {.services = &(rs_address){1, 1},
                            .service_count = 1,
                            .queues = (rs_queue[]){{1, 0, 0}, {1, 0, 0}},
                            .queue_count = 2,
                            .max_queue = 16,
                            .hand_backs = 2,
                            .locality_count = 2,
                            .counted = state % 2,
                            .time_scale = 1,
                            .retry = 0.1,
                            .deadline = 20,
                            .max_age = 40,
                            .heartbeat = 1};
    rs_server server = {.sockets = &(int32_t){SERVER},
                        .groups = (uint8_t[]){1, 0, 0},
                        .journal = -1,
                        .workers = 2,
                        .probe = -1,
                        .max_records = 256,
                        .max_bytes = RS_MAX_BYTES,
                        .room = ROOM};
    caller =
        (rs_caller){.settings = &settings,
                    .client = &(rs_client){.socket = CALLER, .probe = -1, .id = 1, .room = ROOM},
                    .io = &io,
                    .ended = ended,
                    .overload_control = true};
    CHECK(!rs_io_init(&io) && !rs_agent_init(&agent, &settings, &server, &io));
    CHECK(!rs_caller_init(&caller, CALLS));

    double now = run(count, 1);
    CHECK(server.counts.served == count && server.counts.duplicates > 0);
    hostile = true;
    run(count, now);
    CHECK(server.counts.malformed > 0);

    CHECK(!agent.workers.queues[0].load && !agent.workers.queues[1].load);
    rs_cache_forget_stale(&agent.cache, INFINITY);
    CHECK(agent.cache.records.available == agent.cache.records.capacity);
    CHECK(all_spare(&agent.cache.chunks) && all_spare(&caller.chunks) && !caller.timers.count);
    rs_agent_free(&agent);
    rs_caller_free(&caller);
    rs_io_free(&io);
    return 0;
}
