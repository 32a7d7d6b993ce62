#include "library/sockets.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "engine/io.h"
#include "library/failure.h"

enum { IP_AND_UDP = 28, BUFFER = 1 << 22 };

static int bound(rs_address address) {
    int made = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    struct sockaddr_in own = rs_sockaddr(address);
    if (made < 0 || !bind(made, (struct sockaddr *)&own, sizeof own))
        return made;
    int error = errno;
    close(made);
    errno = error;
    return -1;
}

racksched_code rs_bind(rs_address address, int32_t *socket) {
    *socket = bound(address);
    if (*socket >= 0) {
        setsockopt(*socket, SOL_SOCKET, SO_RCVBUF, &(int){BUFFER}, sizeof(int));
        return RACKSCHED_OK;
    }
    int error = errno;
    char host[INET_ADDRSTRLEN];
    rs_fail_system(error, inet_ntop(AF_INET, &(uint32_t){htonl(address.host)}, host, sizeof host));
    return rs_fail(RACKSCHED_SYSTEM_ERROR,
                   "cannot use port %u of %s; run this on the host that the rack file gives that "
                   "address, once",
                   address.port, racksched_error());
}

uint32_t rs_room(uint32_t from, uint32_t to, uint32_t room) {
    int probe = bound((rs_address){from, 0}), mtu = 0;
    if (probe < 0)
        return room;
    struct sockaddr_in peer = rs_sockaddr((rs_address){to, 1});
    if (!connect(probe, (struct sockaddr *)&peer, sizeof peer))
        getsockopt(probe, IPPROTO_IP, IP_MTU, &mtu, &(socklen_t){sizeof mtu});
    close(probe);
    int fits = mtu - IP_AND_UDP - RS_HEADER_SIZE;
    return fits > 0 && (uint32_t)fits < room ? (uint32_t)fits : room;
}
