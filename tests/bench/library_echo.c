// Echoes through the C library, and through bare UDP sockets with a hand-made header.
// usage: library_echo serve DESCRIPTION | compare DESCRIPTION ROUNDS | flood DESCRIPTION CALLS
// The bare pair uses the rack's second service, which is on the next port.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "engine/io.h"
#include "library/rack.h"
#include "library/sockets.h"

enum { EACH_ROUND = 500, IN_FLIGHT = 64 };
typedef struct {
    rs_header header;
    char payload[32];
} datagram;

static rs_rack rack;
static racksched_client *client;
static long to_send;

static void must(int failed) {
    if (failed) {
        fprintf(stderr, "failed: %s\n", racksched_error());
        exit(1);
    }
}

static racksched_code echo(racksched_request *request, void *context) {
    (void)context;
    return racksched_reply(request, request->payload, request->size);
}

static int bound_to(uint32_t host, uint16_t port) {
    rs_socket made;
    must(rs_socket_open(&made, (rs_address){host, port}));
    return made.descriptor;
}

static void *serve_bare(void *unused) {
    int own = bound_to(rack.server_hosts[0].host, rack.service_addresses[0].port + 1);
    for (datagram each;;) {
        struct sockaddr_in peer;
        socklen_t size = sizeof peer;
        recvfrom(own, &each, sizeof each, 0, (struct sockaddr *)&peer, &size);
        each.header.type = RS_REPLY;
        sendto(own, &each, sizeof each, 0, (struct sockaddr *)&peer, size);
    }
    return unused;
}

static void call_bare(int own) {
    static uint32_t request_id;
    rs_address service = rack.service_addresses[0];
    struct sockaddr_in to = rs_sockaddr((rs_address){service.host, service.port + 1});
    datagram each = {.header = rs_swapped((rs_header){.version = RS_VERSION,
                                                      .type = RS_FIRST,
                                                      .service = 1,
                                                      .client_id = 1,
                                                      .request_id = ++request_id,
                                                      .packet_count = 1,
                                                      .step_count = 1})};
    sendto(own, &each, sizeof each, 0, (struct sockaddr *)&to, sizeof to);
    must(recv(own, &each, sizeof each, 0) != sizeof each);
}

static void call_library(void) {
    const void *reply;
    size_t size;
    must(racksched_call(client, NULL, (char[32]){0}, 32, &reply, &size) || size != 32);
}

// Prints each round trip's seconds, in alternating runs of each kind.
static void compare(long rounds) {
    int own = bound_to(rack.client_hosts[0].host, 0);
    setsockopt(own, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){.tv_sec = 5},
               sizeof(struct timeval));
    call_library();
    for (long round = 0; round < 2 * rounds; round++) {
        double times[EACH_ROUND + 1] = {rs_now()};
        for (int i = 1; i <= EACH_ROUND; i++) {
            round % 2 ? call_bare(own) : call_library();
            times[i] = rs_now();
        }
        for (int i = 1; i <= EACH_ROUND; i++)
            printf("%s %.9f\n", round % 2 ? "bare" : "library", times[i] - times[i - 1]);
    }
}

static long resident_kilobytes(void) {
    long pages = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    must(!file || fscanf(file, "%*d %ld", &pages) != 1);
    fclose(file);
    return pages * sysconf(_SC_PAGESIZE) / 1024;
}

static void send_next(void *context, racksched_code code, const void *reply, size_t size) {
    static const char payload[32];
    (void)reply, (void)size;
    must(code);
    if (to_send > 0 && to_send--)
        must(racksched_start(client, NULL, payload, sizeof payload, send_next, context));
}

static void *serve(void *description) {
    racksched_server *server;
    must(racksched_server_open(description, "s1", &server));
    must(racksched_server_run(server, echo, NULL));
    return NULL;
}

// Prints the memory of a process with both ends in it, after each tenth of the calls.
static void flood(char *description, long calls) {
    pthread_t thread;
    pthread_create(&thread, NULL, serve, description);
    call_library();
    for (int tenth = 0; tenth < 10; tenth++) {
        to_send = calls / 10;
        for (int i = 0; i < IN_FLIGHT; i++)
            send_next(NULL, RACKSCHED_OK, NULL, 0);
        for (size_t left = 1; left;)
            must(racksched_wait(client, 1, &left));
        printf("%ld\n", resident_kilobytes());
    }
}

int main(int argc, char **argv) {
    must(argc < 3 || rs_rack_read(&rack, argv[2]));
    if (argc == 3) {
        pthread_t thread;
        pthread_create(&thread, NULL, serve_bare, NULL);
        serve(argv[2]);
        return 0;
    }
    must(racksched_client_open(argv[2], NULL, &client));
    !strcmp(argv[1], "flood") ? flood(argv[2], atol(argv[3])) : compare(atol(argv[3]));
    return 0;
}
