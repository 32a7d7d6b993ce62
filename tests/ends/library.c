// The public library's promises, with a client that talks straight to a server in this process.
// usage: library DESCRIPTION. The rack has two workers, max_queue 8, and queues low and high.
#include <fcntl.h>
#include <pthread.h>
#include <racksched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: %s (%s)\n", __func__, __LINE__, #condition,            \
                            racksched_error()),                                                    \
                    abort()))
#define UNTIL(condition)                                                                           \
    while (!(condition))                                                                           \
    usleep(200)

static const char *description;
static racksched_server *server;
static racksched_client *client;
static atomic_int gate, entered, blocked, inside, unwound;
static const void *reply;
static size_t size;

static int is(const racksched_request *request, const char *word) {
    return request->size == strlen(word) && !memcmp(request->payload, word, request->size);
}

static racksched_code handle(racksched_request *request, void *context) {
    CHECK(context == &gate && !strcmp(request->server, "s1"));
    if (is(request, "fail"))
        return racksched_fail("as asked");
    if (is(request, "code"))
        return RACKSCHED_OVERLOADED;
    if (is(request, "too long"))
        return racksched_reply(request, request->payload, RACKSCHED_MAX_PAYLOAD + 1);
    if (is(request, "careless")) {
        static const char thousand[1000];
        for (int i = 0; i < 200; i++)
            racksched_reply(request, thousand, sizeof thousand);
        racksched_reply(request, "end", 3);
        return RACKSCHED_OK;
    }
    if (is(request, "null")) {
        racksched_reply(request, NULL, 1);
        return RACKSCHED_OK;
    }
    if (is(request, "close"))
        racksched_server_close(server);
    if (is(request, "step"))
        return racksched_reply(request, (uint32_t[]){request->request_id, request->step}, 8);
    if (is(request, "block") || is(request, "yield")) {
        entered++;
        blocked++;
        while (!gate) {
            CHECK(++inside <= 2);
            usleep(100);
            inside--;
            if (is(request, "yield") && racksched_checkpoint(request)) {
                unwound++;
                blocked--;
                return RACKSCHED_DEADLINE_EXCEEDED;
            }
        }
        blocked--;
    }
    return racksched_reply(request, request->payload, request->size);
}

static void *serve(void *unused) {
    CHECK(!racksched_server_run(server, handle, &gate));
    return unused;
}

static racksched_code call(const char *word, racksched_options options) {
    return racksched_call(client, &options, word, strlen(word), &reply, &size);
}

static void tally(void *codes, racksched_code code, const void *bytes, size_t length) {
    (void)bytes;
    (void)length;
    ((int *)codes)[code]++;
    CHECK(racksched_wait(client, 0, NULL) == RACKSCHED_BAD_INPUT);
}

static void start(int count, const char *word, int *codes) {
    while (count--)
        CHECK(!racksched_start(client, NULL, word, strlen(word), tally, codes));
}

static void finish(void) {
    for (size_t left = 1; left;)
        CHECK(!racksched_wait(client, 1, &left));
    gate = entered = 0;
}

static uint64_t count_of(const char *name) {
    uint64_t count;
    CHECK(!racksched_server_count(server, name, &count));
    return count;
}

static void echoes_any_size(void) {
    static unsigned char bytes[RACKSCHED_MAX_PAYLOAD + 1];
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = i % 251;
    size_t sizes[] = {0, 1, 21, 22, 1400, 1401, RACKSCHED_MAX_PAYLOAD};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        CHECK(!racksched_call(client, NULL, bytes, sizes[i], &reply, &size));
        CHECK(size == sizes[i] && !memcmp(reply, bytes, size));
    }
    CHECK(racksched_call(client, NULL, bytes, sizeof bytes, &reply, &size) == RACKSCHED_BAD_INPUT);
}

static void errors_are_codes_with_messages(void) {
    racksched_options none = {0};
    CHECK(call("fail", none) == RACKSCHED_HANDLER_ERROR && !strcmp(racksched_error(), "as asked"));
    CHECK(call("code", none) == RACKSCHED_HANDLER_ERROR && strstr(racksched_error(), "returned 2"));
    CHECK(call("too long", none) == RACKSCHED_HANDLER_ERROR && strstr(racksched_error(), "limit"));
    CHECK(call("", (racksched_options){.queue = "mid"}) == RACKSCHED_BAD_INPUT);
    CHECK(!strcmp(racksched_error(), "unknown queue 'mid'; choose from low, high"));
    CHECK(call("", (racksched_options){.deadline = 1e6}) == RACKSCHED_BAD_INPUT);
    CHECK(racksched_call(NULL, NULL, "", 0, &reply, &size) == RACKSCHED_BAD_INPUT);
    racksched_server *second;
    CHECK(racksched_server_open(description, "s1", &second) == RACKSCHED_SYSTEM_ERROR && !second);
    CHECK(racksched_server_open(description, "s9", &second) == RACKSCHED_BAD_INPUT);
    CHECK(racksched_server_run(server, handle, &gate) == RACKSCHED_BAD_INPUT);
    CHECK(count_of("failed") == 3);
}

static void part_of_a_reply_is_never_a_success(void) {
    racksched_options none = {0};
    CHECK(call("careless", none) == RACKSCHED_HANDLER_ERROR && strstr(racksched_error(), "179200"));
    CHECK(call("null", none) == RACKSCHED_HANDLER_ERROR);
    CHECK(!call("whole", none) && size == 5);
}

static void options_may_be_older_or_newer_than_the_library(void) {
    CHECK(racksched_version() == RACKSCHED_VERSION);
    struct {
        racksched_options known;
        long later;
    } newer = {.known = {.queue = "high"}};
    CHECK(!racksched_call_sized(sizeof newer, client, &newer.known, "", 0, &reply, &size));
    newer.later = 1;
    CHECK(racksched_call_sized(sizeof newer, client, &newer.known, "", 0, &reply, &size) ==
          RACKSCHED_BAD_INPUT);
    // The function itself is what a program built with the first header calls.
    CHECK(!(racksched_call)(client, &newer.known, "", 0, &reply, &size));
    racksched_options older = {.deadline = -1};
    size_t without_deadline = offsetof(racksched_options, deadline);
    CHECK(!racksched_call_sized(without_deadline, client, &older, "", 0, &reply, &size));
}

static void close_client(void *codes, racksched_code code, const void *bytes, size_t length) {
    (void)bytes;
    (void)length;
    ((int *)codes)[code]++;
    racksched_client_close(client);
}

static void a_callback_may_close_its_client(void) {
    for (int blocking = 0; blocking < 2; blocking++) {
        int codes[8] = {0};
        size_t left = 1;
        CHECK(!racksched_start(client, NULL, "block", 5, close_client, codes));
        CHECK(!racksched_start(client, NULL, "first", 5, close_client, codes));
        if (blocking)
            CHECK(call("block", (racksched_options){0}) == RACKSCHED_CLOSED && size == 0);
        else
            CHECK(racksched_wait(client, 60, &left) == RACKSCHED_CLOSED && left == 0);
        CHECK(codes[RACKSCHED_OK] == 1 && codes[RACKSCHED_CLOSED] == 1);
        CHECK(!racksched_client_open(description, NULL, &client));
        gate = 1;
        CHECK(!call("after", (racksched_options){0}));
        UNTIL(!blocked);
        finish();
    }
}

static void a_reply_lasts_through_the_next_call(void) {
    CHECK(!call("first", (racksched_options){0}));
    const void *first = reply;
    CHECK(!call("other", (racksched_options){0}));
    // A callback could run at any time up to that return, so the bytes must not have changed.
    CHECK(!memcmp(first, "first", 5) && !memcmp(reply, "other", 5));
}

static void related_calls_share_an_id(void) {
    racksched_related related = {.count = 2};
    for (uint32_t step = 0; step < 2; step++) {
        CHECK(!call("step", (racksched_options){.related = &related}));
        CHECK(!memcmp(reply, (uint32_t[]){related.request_id, step}, 8));
    }
    CHECK(call("step", (racksched_options){.related = &related}) == RACKSCHED_BAD_INPUT);
}

static void busy_workers_queue_expire_and_refuse(void) {
    int codes[8] = {0};
    start(2, "block", codes);
    UNTIL(entered == 2);
    CHECK(call("block", (racksched_options){.deadline = 0.01}) == RACKSCHED_DEADLINE_EXCEEDED);
    UNTIL(count_of("expired") == 1);
    start(9, "block", codes);
    while (!codes[RACKSCHED_OVERLOADED])
        racksched_wait(client, 1, NULL);
    gate = 1;
    finish();
    CHECK(codes[RACKSCHED_OK] == 10 && count_of("refused") == 1);
}

static void checkpoints_let_others_past_and_end_what_nobody_waits_for(void) {
    int codes[8] = {0};
    start(6, "yield", codes);
    UNTIL(entered == 6);
    CHECK(!call("short", (racksched_options){0}));
    CHECK(!call("urgent", (racksched_options){.queue = "HIGH"}));
    racksched_client_close(client);
    UNTIL(unwound == 6 && count_of("cancelled") == 6);
    CHECK(codes[RACKSCHED_CLOSED] == 6);
    CHECK(!racksched_client_open(description, NULL, &client));
    finish();
}

static void *call_many(void *own) {
    const void *answer;
    size_t length;
    for (long n = 0; n < 300; n++) {
        long words[] = {getpid(), (long)&answer, n};
        CHECK(!racksched_call(own, NULL, words, sizeof words, &answer, &length));
        CHECK(length == sizeof words && !memcmp(answer, words, length));
    }
    return NULL;
}

static void each_thread_gets_its_own_replies(void) {
    pthread_t threads[4];
    racksched_client *clients[4];
    for (int i = 0; i < 4; i++) {
        CHECK(!racksched_client_open(description, "c1", &clients[i]));
        pthread_create(&threads[i], NULL, call_many, clients[i]);
    }
    for (int i = 0; i < 4; i++) {
        pthread_join(threads[i], NULL);
        racksched_client_close(clients[i]);
    }
}

// The child closes what it inherited, as a daemon does, and opens files that get the same numbers.
// This is done before there are threads, which the sanitizers cannot follow through a fork.
static pid_t fork_a_caller(void) {
    enum { FIRST_FILE = 3, END_OF_FILES = 16 };
    pid_t child = fork();
    if (child)
        return child;
    for (int file = FIRST_FILE; file < END_OF_FILES; file++) {
        close(file);
        CHECK(open("/dev/null", O_RDONLY) == file);
    }
    call_many(client);
    racksched_client_close(client);
    racksched_server_close(server);
    for (int file = FIRST_FILE; file < END_OF_FILES; file++)
        CHECK(read(file, &(char){0}, 1) == 0);
    _exit(0);
}

static void fork_and_call(void *codes, racksched_code code, const void *bytes, size_t length) {
    tally(codes, code, bytes, length);
    pid_t child = fork();
    if (!child)
        _exit(racksched_start(client, NULL, "", 0, tally, codes));
    int status;
    CHECK(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == RACKSCHED_BAD_INPUT);
}

// No server runs yet, so the call ends at its deadline, and there is no thread to trouble the fork.
static void a_callbacks_child_is_refused_the_client(void) {
    int codes[8] = {0};
    racksched_options brief = {.deadline = 0.001};
    CHECK(!racksched_start(client, &brief, "", 0, fork_and_call, codes));
    finish();
    CHECK(codes[RACKSCHED_DEADLINE_EXCEEDED] == 1);
}

static void stopping_finishes_the_queue(pthread_t serving) {
    int codes[8] = {0};
    start(6, "block", codes);
    UNTIL(entered == 2);
    racksched_server_stop(server);
    usleep(50000);
    gate = 1;
    finish();
    CHECK(codes[RACKSCHED_OK] == 6);
    pthread_join(serving, NULL);
}

static void a_second_stop_unwinds_the_handlers(void) {
    pthread_t serving;
    int codes[8] = {0};
    unwound = 0;
    pthread_create(&serving, NULL, serve, NULL);
    start(4, "yield", codes);
    UNTIL(entered == 4);
    racksched_server_stop(server);
    racksched_server_stop(server);
    pthread_join(serving, NULL);
    CHECK(unwound == 4);
    racksched_client_close(client);
}

static void a_handler_may_close_its_server(void) {
    pthread_t serving;
    int codes[8] = {0};
    CHECK(!racksched_client_open(description, NULL, &client));
    pthread_create(&serving, NULL, serve, NULL);
    start(1, "close", codes);
    pthread_join(serving, NULL);
    racksched_client_close(client);
    CHECK(!racksched_server_open(description, "s1", &server)); // so its port is free again
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    description = argv[1];
    CHECK(!racksched_client_open(description, NULL, &client));
    a_callbacks_child_is_refused_the_client();
    CHECK(!racksched_server_open(description, "s1", &server));
    pid_t child = fork_a_caller();
    pthread_t serving;
    pthread_create(&serving, NULL, serve, NULL);
    call_many(client);
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0 && count_of("served") == 600);
    echoes_any_size();
    errors_are_codes_with_messages();
    part_of_a_reply_is_never_a_success();
    options_may_be_older_or_newer_than_the_library();
    a_reply_lasts_through_the_next_call();
    related_calls_share_an_id();
    each_thread_gets_its_own_replies();
    busy_workers_queue_expire_and_refuse();
    checkpoints_let_others_past_and_end_what_nobody_waits_for();
    a_callback_may_close_its_client();
    stopping_finishes_the_queue(serving);
    a_second_stop_unwinds_the_handlers();
    a_handler_may_close_its_server();
    racksched_server_close(server);
    return 0;
}
