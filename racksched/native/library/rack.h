// A rack, as `racksched native describe` wrote it down.
#pragma once
#include "library/racksched.h"
#include "structs.h"

enum { RS_MAX_NAMES = 1024 };

typedef struct {
    const char *kind;
    uint32_t count;
    const char *names[RS_MAX_NAMES];
} rs_names;

typedef struct {
    rs_settings settings; // points into the rest, so a rack cannot be moved
    rs_names services, queues, localities, servers, clients;
    rs_address service_addresses[RS_MAX_NAMES];
    rs_queue queue_rules[RS_MAX_NAMES];
    struct {
        uint32_t host, workers;
    } server_hosts[RS_MAX_NAMES];
    struct {
        uint32_t host, id, queue;
    } client_hosts[RS_MAX_NAMES];
    const char *own_name;      // set beforehand by a server, to have its groups noted
    uint8_t groups[256 * 256]; // a flag for each
    char *text;                // holds the names
} rs_rack;

// `rack` starts zeroed. Free it either way.
racksched_code rs_rack_read(rs_rack *rack, const char *path);
void rs_rack_free(rs_rack *rack);
// In any letter case.
racksched_code rs_position(const rs_names *among, const char *name, uint32_t *position);
