// One agent and one caller, for in_c.py to drive. The linker sends their system calls here, so
// they have no real socket: what they send is logged, and the MTU is whatever Python has set.
#include <assert.h>

#include "engine/agent.h"
#include "engine/caller.h"

enum { SENT, NOTES, LOG_SIZE = 1 << 24, MAX_CALLS = 512 };

// Each entry is two numbers, a size, and that many bytes.
static struct {
    size_t size;
    uint8_t bytes[LOG_SIZE];
} logs[2];
int mtu;
static uint8_t scratch[RS_MAX_PAYLOAD];
static rs_io io;
static rs_agent agent;
static rs_caller caller;
static rs_call calls[MAX_CALLS];

static void append(int which, uint32_t first, uint32_t second, const void *bytes, size_t size) {
    uint32_t head[] = {first, second, size};
    assert(logs[which].size + sizeof head + size <= LOG_SIZE);
    uint8_t *end = logs[which].bytes + logs[which].size;
    memcpy(end, head, sizeof head);
    memcpy(end + sizeof head, bytes, size);
    logs[which].size += sizeof head + size;
}

const uint8_t *take_log(int which, size_t *size) {
    rs_io_flush(&io);
    *size = logs[which].size;
    logs[which].size = 0;
    return logs[which].bytes;
}

ssize_t __wrap_sendto(int socket, const void *data, size_t size, int flags,
                      const struct sockaddr_in *to, socklen_t to_size) {
    append(SENT, ntohl(to->sin_addr.s_addr), ntohs(to->sin_port), data, size);
    return (ssize_t)size;
}

int __wrap_sendmmsg(int socket, struct mmsghdr *messages, unsigned count, int flags) {
    for (unsigned i = 0; i < count; i++) {
        const struct msghdr *each = &messages[i].msg_hdr;
        __wrap_sendto(socket, each->msg_iov->iov_base, each->msg_iov->iov_len, flags,
                      each->msg_name, each->msg_namelen);
    }
    return (int)count;
}

int __wrap_connect(int socket, const void *to, socklen_t size) { return 0; }

int __wrap_getsockopt(int socket, int level, int name, int *value, socklen_t *size) {
    *value = mtu;
    return 0;
}

// ---- The server

static double named_cost(const rs_agent *asker, const rs_message *request) {
    return rs_named_work(scratch, rs_message_read(request, scratch, sizeof(uint64_t)));
}

int server_open(const rs_settings *settings, rs_server *server, int predicts) {
    int error = rs_io_init(&io) || rs_agent_init(&agent, settings, server, &io);
    agent.cost = predicts ? named_cost : NULL;
    return error;
}

void server_close(void) {
    rs_agent_free(&agent);
    rs_io_free(&io);
}

void server_receive(const uint8_t *data, unsigned size, uint32_t host, uint32_t port, int crowded,
                    double now) {
    rs_packet packet = {.sender = {host, port}, .crowded = crowded};
    rs_agent_receive(&agent, rs_packet_parse(&packet, data, size) ? &packet : NULL, now);
}

static rs_job *running(unsigned place) {
    if (!agent.workers.busy)
        return NULL;
    rs_link *at = agent.workers.running.next;
    for (unsigned skipped = 0; skipped < place % agent.workers.busy; skipped++)
        at = at->next;
    return rs_job_at(at);
}

// It notes the job's request.
void server_finish(unsigned place, int status, const uint8_t *reply, unsigned size, double now) {
    rs_job *job = running(place);
    if (!job)
        return;
    append(NOTES, 0, 0, scratch,
           rs_message_read(&rs_record_of(job)->message, scratch, sizeof scratch));
    if (now >= job->deadline)
        rs_agent_finish(&agent, job, RS_EXPIRED, reply, 0, now);
    else
        rs_agent_finish(&agent, job, (uint8_t)status, reply, size, now);
}

void server_checkpoint(unsigned place, double now) {
    rs_job *job = running(place);
    if (job && rs_workers_should_yield(&agent.workers, job, now))
        rs_agent_preempt(&agent, job, now);
}

void server_preempt_outranked(double now) {
    rs_job *job = rs_workers_outranked(&agent.workers);
    if (job)
        rs_agent_preempt(&agent, job, now);
}

double server_tick(double now) { return rs_agent_tick(&agent, now); }

void server_leave(double now) { rs_agent_leave(&agent, now); }

// It notes each running job's request ID, and gives whether the server has left.
int server_state(double now) {
    for (unsigned place = 0; place < agent.workers.busy; place++)
        append(NOTES, rs_record_of(running(place))->header.request_id, 0, "", 0);
    return rs_agent_has_left(&agent, now);
}

// ---- The client

static void ended(void *context, rs_call *call, uint8_t status, const rs_message *reply,
                  double now) {
    size_t size = rs_message_read(reply, scratch, sizeof scratch);
    append(NOTES, call->header.request_id, status, scratch, size);
}

int client_open(const rs_settings *settings, const rs_client *client, int overload_control) {
    caller = (rs_caller){.settings = settings,
                         .client = client,
                         .io = &io,
                         .ended = ended,
                         .overload_control = overload_control};
    return rs_io_init(&io) || rs_caller_init(&caller, MAX_CALLS);
}

// Gives the retries that were sent.
int client_close(void) {
    rs_caller_free(&caller);
    rs_io_free(&io);
    return (int)caller.retries;
}

int client_start(const uint8_t *header, const uint8_t *payload, unsigned size, unsigned at_least,
                 double timeout, double gap, double now) {
    rs_packet packet;
    assert(rs_packet_parse(&packet, header, RS_HEADER_SIZE) && caller.calls < MAX_CALLS);
    rs_call *call = &calls[caller.calls];
    *call = (rs_call){.header = packet.header,
                      .payload = payload,
                      .size = size,
                      .at_least = (uint8_t)at_least,
                      .packet_gap = gap,
                      .timeout = timeout};
    return rs_caller_start(&caller, call, now);
}

void client_cancel(uint32_t request_id, unsigned step, double now) {
    for (rs_call *call = calls; call < calls + caller.calls; call++)
        if (call->header.request_id == request_id && call->header.step_index == step &&
            call->timer.place)
            rs_caller_cancel(&caller, call, now);
}

void client_receive(const uint8_t *data, unsigned size, uint32_t host, double now) {
    rs_packet packet = {.sender = {host, 0}};
    if (rs_packet_parse(&packet, data, size))
        rs_caller_receive(&caller, &packet, now);
}

double client_tick(double now) { return rs_caller_tick(&caller, now); }
