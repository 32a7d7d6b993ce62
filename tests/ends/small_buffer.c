// Prints the library's warning as it would be on a machine that limits receive buffers to argv[1]
// bytes. It is linked with --wrap=setsockopt.
#include <errno.h>
#include <racksched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

static int limit;

int __real_setsockopt(int socket, int level, int name, const void *value, socklen_t size);

int __wrap_setsockopt(int socket, int level, int name, const int *value, socklen_t size) {
    if (name != SO_RCVBUF) {
        errno = EPERM;
        return -1;
    }
    return __real_setsockopt(socket, level, name, *value < limit ? value : &limit, size);
}

int main(int argc, char **argv) {
    limit = atoi(argv[argc - 1]);
    const char *warning = racksched_warning();
    fputs(warning ? warning : "none", stdout);
    return 0;
}
