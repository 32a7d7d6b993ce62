// A client in C++. usage: call DESCRIPTION SIZE. It sends that many letters, and prints the reply.
#include <racksched.h>

#include <cstdio>
#include <string>

int main(int, char **argv) {
    racksched_client *client;
    const void *reply;
    size_t size;
    std::string text(std::stoul(argv[2]), 'a');
    text.back() = 'z';
    if (racksched_client_open(argv[1], nullptr, &client) ||
        racksched_call(client, nullptr, text.data(), text.size(), &reply, &size)) {
        std::puts(racksched_error());
        return 1;
    }
    std::fwrite(reply, 1, size, stdout);
    racksched_client_close(client);
}
