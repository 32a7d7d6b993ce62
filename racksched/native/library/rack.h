// Reads a rack, as `racksched native describe` wrote it down. description.py gives the format.
#pragma once
#include "library/racksched.h"
#include "structs.h"

enum { RS_MAX_NAMES = 1024, RS_MAX_GROUPS = 256 * 256 };

// The names of all the things of one kind, in the rack's order.
typedef struct {
    const char *kind;
    uint32_t count;
    const char *names[RS_MAX_NAMES];
} rs_names;

typedef struct {
    uint32_t host, workers;
} rs_server_host;

typedef struct {
    uint32_t host, id, queue;
} rs_client_host;

typedef struct {
    rs_settings settings; // points into the rest, so a rack cannot be moved
    rs_names services, queues, localities, servers, clients;
    rs_address service_addresses[RS_MAX_NAMES];
    rs_queue queue_rules[RS_MAX_NAMES];
    rs_server_host server_hosts[RS_MAX_NAMES];
    rs_client_host client_hosts[RS_MAX_NAMES];
    const char *own_name;          // a server sets this beforehand, to have its groups noted
    uint8_t groups[RS_MAX_GROUPS]; // for each, whether that server is in it
    char *text;                    // the file, which holds the names
} rs_rack;

// Reads the file at `path` into a rack that starts zeroed. It refuses a file that is damaged, or
// that says anything which this library does not know. Free the rack either way.
racksched_code rs_rack_read(rs_rack *rack, const char *path);
// Frees what rs_rack_read allocated.
void rs_rack_free(rs_rack *rack);
// Sets `*position` to where a name stands, in any letter case, or fails with the choices.
racksched_code rs_position(const rs_names *among, const char *name, uint32_t *position);
