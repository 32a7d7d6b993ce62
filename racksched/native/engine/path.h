// How much a packet can carry to a host without being fragmented, since the switch drops fragments.
// The kernel's routes are asked again every few milliseconds, so a change of MTU is followed.
// protocol/path.py does the same in Python.
#pragma once
#include <stddef.h>
#include <stdint.h>

enum { RS_PATHS_KNOWN = 16 };

typedef struct {
    int probe;     // a UDP socket on the sender's address that never sends, or -1 not to ask
    uint32_t most; // the answer is never more than this
    struct {
        uint32_t host, room;
        double good_until;
    } known[RS_PATHS_KNOWN];
} rs_path;

// Gives the most payload for each packet of a message of `size` bytes to `host`.
uint32_t rs_path_room(rs_path *path, uint32_t host, size_t size, double now);
