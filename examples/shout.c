#include <ctype.h>
#include <racksched.h>
#include <signal.h>
#include <stdio.h>

static racksched_server *server;

static racksched_code shout(racksched_request *request, void *context) {
    (void)context;
    for (size_t i = 0; i < request->size; i++) {
        char letter = (char)toupper(((const unsigned char *)request->payload)[i]);
        racksched_reply(request, &letter, 1);
    }
    return RACKSCHED_OK;
}

static void stop(int number) { (void)number, racksched_server_stop(server); }

int main(int argc, char **argv) {
    if (argc != 3)
        return fputs("usage: shout DESCRIPTION SERVER\n", stderr), 2;
    signal(SIGTERM, stop);
    if (racksched_server_open(argv[1], argv[2], &server) ||
        racksched_server_run(server, shout, NULL))
        return fprintf(stderr, "%s\n", racksched_error()), 1;
    racksched_server_close(server);
}
