// Opens the library's sockets, and learns how much a packet can carry.
#pragma once
#include "library/racksched.h"
#include "structs.h"

// Binding also means that nothing is sent from a machine that is not in the rack.
racksched_code rs_bind(rs_address address, int32_t *socket);
// The least of `room` and the payload that the route between two hosts takes. It sends nothing.
uint32_t rs_room(uint32_t from, uint32_t to, uint32_t room);
