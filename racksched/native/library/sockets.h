// Opens and closes the library's sockets.
#pragma once
#include <sys/types.h>

#include "library/racksched.h"
#include "structs.h"

// A socket, and what tells it from any other file that may later get its descriptor.
typedef struct {
    int descriptor;
    dev_t device;
    ino_t inode; // 0 while there is no socket
} rs_socket;

// Opens a UDP socket with large buffers. Binding it also means that nothing is ever sent from a
// machine that is not in the rack.
racksched_code rs_socket_open(rs_socket *made, rs_address address);
// Closes a socket, or does nothing for one that is all zeros. If the program has closed the
// descriptor itself, as a child of fork may, whatever now has that number is left alone.
void rs_socket_close(rs_socket *socket);
