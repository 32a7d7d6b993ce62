// RocksDB as a service, with the two kinds of request that the paper sent it: a short GET, which
// answers with its values, and a long SCAN, which answers with a digest of its values.
//
// native-rocksdb.yaml names the functions. `handle` runs on the servers, after `handle_setup`.
// `get` and `scan` run in the load generator, where `get_check` and `scan_check` judge the replies.
#include <endian.h>
#include <racksched.h>
#include <rocksdb/c.h>
#include <stdlib.h>
#include <string.h>

enum { OBJECTS = 10000, GET_OBJECTS = 60, SCAN_OBJECTS = 5000, BETWEEN_CHECKPOINTS = 250 };
enum { GET, SCAN };

// A request's payload: GET or SCAN, and the number of the first object.
typedef struct {
    uint32_t operation, first;
} query;

// Declaring them with the header's types has the compiler check their signatures.
racksched_setup handle_setup;
racksched_handler handle;
racksched_driver get, scan;
racksched_check get_check, scan_check;

static rocksdb_readoptions_t *reading;

// Any large odd numbers would do. They make every value differ, and a digest depend on order.
static const uint64_t VALUE_FACTOR = 0x9E3779B97F4A7C15U, DIGEST_FACTOR = 1000003;

// Both ends can compute an object's value, which is how replies are checked.
static uint64_t value_of(uint32_t number) { return (number + 1) * VALUE_FACTOR; }

static uint64_t digest_with(uint64_t digest, uint64_t value) {
    return (digest * DIGEST_FACTOR) ^ value;
}

// ---- The server

// Fails a request with one of RocksDB's messages, and frees that.
static racksched_code fail_with(char *error) {
    racksched_code code = racksched_fail(error);
    rocksdb_free(error);
    return code;
}

// Fills a database, which becomes the handler's context. It is in memory, as the paper's was.
racksched_code handle_setup(const char *server, void **context) {
    (void)server;
    char *error = NULL;
    rocksdb_options_t *options = rocksdb_options_create();
    rocksdb_options_set_create_if_missing(options, 1);
    rocksdb_options_set_env(options, rocksdb_create_mem_env());
    rocksdb_t *database = rocksdb_open(options, "/in-memory", &error);
    *context = database;
    rocksdb_writeoptions_t *writing = rocksdb_writeoptions_create();
    for (uint32_t number = 0; number < OBJECTS && !error; number++) {
        uint32_t key = htobe32(number); // big-endian, so that keys sort as their numbers do
        uint64_t value = value_of(number);
        rocksdb_put(database, writing, (char *)&key, sizeof key, (char *)&value, sizeof value,
                    &error);
    }
    rocksdb_writeoptions_destroy(writing);
    rocksdb_options_destroy(options);
    reading = rocksdb_readoptions_create();
    return error ? fail_with(error) : RACKSCHED_OK;
}

static racksched_code serve_get(racksched_request *request, rocksdb_t *database, uint32_t first) {
    for (uint32_t n = 0; n < GET_OBJECTS; n++) {
        uint32_t key = htobe32(first + n);
        char *error = NULL;
        size_t size;
        char *value = rocksdb_get(database, reading, (char *)&key, sizeof key, &size, &error);
        if (!value)
            return error ? fail_with(error) : racksched_fail("no such key");
        racksched_code code = racksched_reply(request, value, size);
        rocksdb_free(value);
        if (code != RACKSCHED_OK)
            return code;
    }
    return RACKSCHED_OK;
}

// A scan is long, so it has checkpoints, at which the server can let a GET go first.
static racksched_code serve_scan(racksched_request *request, rocksdb_t *database, uint32_t first) {
    rocksdb_iterator_t *at = rocksdb_create_iterator(database, reading);
    uint32_t key = htobe32(first);
    uint64_t digest = 0;
    racksched_code code = RACKSCHED_OK;
    rocksdb_iter_seek(at, (char *)&key, sizeof key);
    for (int n = 1; n <= SCAN_OBJECTS && !code && rocksdb_iter_valid(at); n++) {
        uint64_t value;
        size_t size;
        memcpy(&value, rocksdb_iter_value(at, &size), sizeof value);
        digest = digest_with(digest, value);
        rocksdb_iter_next(at);
        if (n % BETWEEN_CHECKPOINTS == 0)
            code = racksched_checkpoint(request);
    }
    rocksdb_iter_destroy(at);
    if (code != RACKSCHED_OK)
        return code;
    return racksched_reply(request, &digest, sizeof digest);
}

racksched_code handle(racksched_request *request, void *database) {
    query asked;
    if (request->size != sizeof asked)
        return racksched_fail("a request is an operation and a key");
    memcpy(&asked, request->payload, sizeof asked);
    // RocksDB's own statistics take a quarter of the time. Each thread must turn them off.
    rocksdb_set_perf_level(rocksdb_disable);
    if (asked.operation == GET)
        return serve_get(request, database, asked.first);
    if (asked.operation == SCAN)
        return serve_scan(request, database, asked.first);
    return racksched_fail("unknown operation");
}

// ---- The load generator

static size_t ask(query asked, void *payload) {
    memcpy(payload, &asked, sizeof asked);
    return sizeof asked;
}

static uint32_t first_of(const void *payload) {
    query asked;
    memcpy(&asked, payload, sizeof asked);
    return asked.first;
}

size_t get(uint64_t random, void *payload, size_t room) {
    (void)room;
    return ask((query){GET, random % (OBJECTS - GET_OBJECTS)}, payload);
}

size_t scan(uint64_t random, void *payload, size_t room) {
    (void)room;
    return ask((query){SCAN, random % (OBJECTS - SCAN_OBJECTS)}, payload);
}

racksched_code get_check(const void *payload, size_t size, const void *reply, size_t reply_size) {
    (void)size;
    uint64_t expected[GET_OBJECTS];
    for (uint32_t n = 0; n < GET_OBJECTS; n++)
        expected[n] = value_of(first_of(payload) + n);
    if (reply_size != sizeof expected || memcmp(reply, expected, reply_size) != 0)
        return racksched_fail("GET gave wrong values");
    return RACKSCHED_OK;
}

racksched_code scan_check(const void *payload, size_t size, const void *reply, size_t reply_size) {
    (void)size;
    uint64_t expected = 0;
    for (uint32_t n = 0; n < SCAN_OBJECTS; n++)
        expected = digest_with(expected, value_of(first_of(payload) + n));
    if (reply_size != sizeof expected || memcmp(reply, &expected, reply_size) != 0)
        return racksched_fail("SCAN gave wrong values");
    return RACKSCHED_OK;
}
