#include "library/sockets.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "engine/io.h"
#include "library/failure.h"

// With CAP_NET_ADMIN the `forced` option passes the machine's limit. The other is cut to it.
static void ask_for_buffer(int descriptor, int forced, int capped, int size) {
    if (setsockopt(descriptor, SOL_SOCKET, forced, &size, sizeof size))
        setsockopt(descriptor, SOL_SOCKET, capped, &size, sizeof size);
}

static int open_with_buffers(void) {
    int descriptor = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (descriptor >= 0) {
        ask_for_buffer(descriptor, SO_RCVBUFFORCE, SO_RCVBUF, RS_RECEIVE_BUFFER);
        ask_for_buffer(descriptor, SO_SNDBUFFORCE, SO_SNDBUF, RS_SEND_BUFFER);
    }
    return descriptor;
}

const char *racksched_warning(void) {
    static _Thread_local char message[sizeof RS_SMALL_BUFFER + 32];
    int descriptor = open_with_buffers();
    if (descriptor < 0)
        return NULL;
    int doubled = 0; // the kernel adds as much again for its own overhead
    socklen_t size = sizeof doubled;
    int failed = getsockopt(descriptor, SOL_SOCKET, SO_RCVBUF, &doubled, &size);
    close(descriptor);
    if (failed || doubled / 2 >= RS_RECEIVE_BUFFER)
        return NULL;
    (void)snprintf(message, sizeof message, RS_SMALL_BUFFER, doubled / 2);
    return message;
}

racksched_code rs_socket_open(rs_socket *made, rs_address address) {
    int descriptor = open_with_buffers();
    if (descriptor < 0)
        return rs_fail_system(errno, "cannot open a socket");
    struct sockaddr_in own = rs_sockaddr(address);
    struct stat identity;
    if (!bind(descriptor, (struct sockaddr *)&own, sizeof own) && !fstat(descriptor, &identity)) {
        *made = (rs_socket){descriptor, identity.st_dev, identity.st_ino};
        return RACKSCHED_OK;
    }
    int error = errno;
    close(descriptor);
    char host[INET_ADDRSTRLEN];
    rs_fail_system(error, inet_ntop(AF_INET, &own.sin_addr, host, sizeof host));
    return rs_fail(RACKSCHED_SYSTEM_ERROR,
                   "cannot use port %u of %s; run this on the host that the rack file gives that "
                   "address, once",
                   address.port, racksched_error());
}

void rs_socket_close(rs_socket *socket) {
    struct stat found;
    if (socket->inode && !fstat(socket->descriptor, &found) && found.st_dev == socket->device &&
        found.st_ino == socket->inode)
        close(socket->descriptor);
    *socket = (rs_socket){0};
}
