#include "engine/path.h"

#include "engine/io.h"

enum { IP_AND_UDP = 20 + 8, ANY_PORT = 1 };

// Connecting a UDP socket looks up its route, and sends nothing.
static uint32_t ask_kernel(const rs_path *path, uint32_t host) {
    struct sockaddr_in peer = rs_sockaddr((rs_address){host, ANY_PORT});
    int mtu = 0;
    socklen_t size = sizeof mtu;
    if (connect(path->probe, (struct sockaddr *)&peer, sizeof peer) ||
        getsockopt(path->probe, IPPROTO_IP, IP_MTU, &mtu, &size))
        return path->most; // with no route, no size would arrive
    int fits = mtu - IP_AND_UDP - RS_HEADER_SIZE;
    if (fits < RS_ALWAYS_FITS)
        return RS_ALWAYS_FITS;
    return (uint32_t)fits < path->most ? (uint32_t)fits : path->most;
}

uint32_t rs_path_room(rs_path *path, uint32_t host, size_t size, double now) {
    if (size <= RS_ALWAYS_FITS || path->probe < 0)
        return path->most;
    unsigned at = host % RS_PATHS_KNOWN;
    if (path->known[at].host != host || now >= path->known[at].good_until) {
        path->known[at].host = host;
        path->known[at].room = ask_kernel(path, host);
        path->known[at].good_until = now + RS_MTU_MEMORY;
    }
    return path->known[at].room;
}
