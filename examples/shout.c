// A whole service, which answers each request with its text in capitals.
#include <ctype.h>
#include <racksched.h>
#include <signal.h>
#include <stdio.h>

static racksched_server *server;

// The handler, which runs on several threads at once.
static racksched_code shout(racksched_request *request, void *context) {
    (void)context;
    const unsigned char *text = request->payload;
    for (size_t i = 0; i < request->size; i++) {
        char capital = (char)toupper(text[i]);
        racksched_code code = racksched_reply(request, &capital, 1);
        if (code != RACKSCHED_OK)
            return code;
    }
    return RACKSCHED_OK;
}

// On SIGTERM the server leaves the rack, and finishes the requests that it has.
static void stop(int signal_number) {
    (void)signal_number;
    racksched_server_stop(server);
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fputs("usage: shout DESCRIPTION SERVER\n", stderr);
        return 2;
    }
    const char *warning = racksched_warning();
    if (warning)
        fprintf(stderr, "warning: %s\n", warning);

    racksched_code code = racksched_server_open(argv[1], argv[2], &server);
    if (code == RACKSCHED_OK) {
        signal(SIGTERM, stop);
        code = racksched_server_run(server, shout, NULL);
        signal(SIGTERM, SIG_DFL);
    }
    if (code != RACKSCHED_OK)
        fprintf(stderr, "%s\n", racksched_error());
    racksched_server_close(server);
    return code == RACKSCHED_OK ? 0 : 1;
}
