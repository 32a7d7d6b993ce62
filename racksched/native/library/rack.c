#include "library/rack.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "engine/workers.h"
#include "library/failure.h"

#define LENGTH(array) (sizeof(array) / sizeof *(array))

enum { MAX_TEXT = 1 << 24, MAX_NUMBERS = 3, MAX_QUEUE_LENGTH = 1 << 24 };
static const char FORMAT[] = "racksched-description ", VERSION[] = "1";
static const double BILLION = 1e9; // times are in nanoseconds, and weights in billionths

// One line: a key, a name, and whole numbers, which read the same in every locale.
typedef struct {
    const char *key, *name;
    uint64_t numbers[MAX_NUMBERS];
    int count; // of the numbers, or -1 if anything else follows the name
} line;

typedef enum { TAKEN, DAMAGED, UNKNOWN_KEY, UNKNOWN_SETTING } verdict;

typedef enum { SECONDS, COUNT, FLAG } setting_type;

static const struct {
    const char *name;
    setting_type type;
    size_t offset;
} SETTINGS[] = {
    {"quantum", SECONDS, offsetof(rs_settings, quantum)},
    {"hand_back_wait", SECONDS, offsetof(rs_settings, hand_back_wait)},
    {"token_service", SECONDS, offsetof(rs_settings, token_service)},
    {"retry", SECONDS, offsetof(rs_settings, retry)},
    {"deadline", SECONDS, offsetof(rs_settings, deadline)},
    {"max_age", SECONDS, offsetof(rs_settings, max_age)},
    {"heartbeat", SECONDS, offsetof(rs_settings, heartbeat)},
    {"max_queue", COUNT, offsetof(rs_settings, max_queue)},
    {"hand_backs", COUNT, offsetof(rs_settings, hand_backs)},
    {"one_armed", FLAG, offsetof(rs_settings, one_armed)},
    {"reports_work_left", FLAG, offsetof(rs_settings, reports_work_left)},
    {"reports_per_worker", FLAG, offsetof(rs_settings, reports_per_worker)},
    {"counted", FLAG, offsetof(rs_settings, counted)},
};

// Splits a line in place. A word that is missing is left as "".
static line split(char *text) {
    char *rest = NULL;
    const char *key = strtok_r(text, " \r", &rest);
    const char *name = key ? strtok_r(NULL, " \r", &rest) : NULL;
    line found = {.key = key ? key : "", .name = name ? name : ""};
    const char *word;
    while (name && (word = strtok_r(NULL, " \r", &rest))) {
        char *end;
        uint64_t number = strtoull(word, &end, 10);
        if (*end || *word == '-' || found.count == MAX_NUMBERS) {
            found.count = -1;
            break;
        }
        found.numbers[found.count++] = number;
    }
    return found;
}

static verdict taken_if(bool is_sound) { return is_sound ? TAKEN : DAMAGED; }

// `seen` gets a bit for each of SETTINGS that has been set.
static verdict take_setting(rs_settings *settings, const line *each, uint32_t *seen) {
    for (size_t i = 0; i < LENGTH(SETTINGS); i++) {
        if (strcmp(each->name, SETTINGS[i].name) != 0)
            continue;
        void *field = (char *)settings + SETTINGS[i].offset;
        uint64_t value = each->numbers[0], most = UINT64_MAX;
        if (SETTINGS[i].type == SECONDS) {
            *(double *)field = (double)value / BILLION;
        } else if (SETTINGS[i].type == COUNT) {
            *(uint32_t *)field = (uint32_t)value;
            most = MAX_QUEUE_LENGTH;
        } else {
            *(uint8_t *)field = (uint8_t)value;
            most = 1;
        }
        *seen |= 1U << i;
        return taken_if(each->count == 1 && value <= most);
    }
    return each->count ? UNKNOWN_SETTING : DAMAGED;
}

// Adds a line's name to a list of up to `most`, if the line has that many `numbers`.
static bool add_name(rs_names *list, const line *each, int numbers, uint32_t most) {
    if (each->count != numbers || list->count == most)
        return false;
    list->names[list->count++] = each->name;
    return true;
}

static verdict take_service(rs_rack *rack, const line *each) {
    uint64_t host = each->numbers[0], port = each->numbers[1];
    if (!add_name(&rack->services, each, 2, UINT8_MAX + 1))
        return DAMAGED;
    rack->service_addresses[rack->services.count - 1] = (rs_address){host, port};
    return taken_if(host <= UINT32_MAX && port <= UINT16_MAX);
}

static verdict take_queue(rs_rack *rack, const line *each) {
    uint64_t target = each->numbers[0], weight = each->numbers[1], priority = each->numbers[2];
    if (!add_name(&rack->queues, each, 3, RS_MAX_QUEUES))
        return DAMAGED;
    rack->queue_rules[rack->queues.count - 1] =
        (rs_queue){(double)target, (double)weight / BILLION, (int32_t)priority};
    return taken_if(target > 0 && priority <= INT32_MAX);
}

static verdict take_server(rs_rack *rack, const line *each) {
    uint64_t host = each->numbers[0], workers = each->numbers[1];
    if (!add_name(&rack->servers, each, 2, RS_MAX_NAMES))
        return DAMAGED;
    rack->server_hosts[rack->servers.count - 1] = (rs_server_host){host, workers};
    return taken_if(host <= UINT32_MAX && workers > 0 && workers <= UINT16_MAX);
}

static verdict take_client(rs_rack *rack, const line *each) {
    uint64_t host = each->numbers[0], id = each->numbers[1], queue = each->numbers[2];
    if (!add_name(&rack->clients, each, 3, RS_MAX_NAMES))
        return DAMAGED;
    rack->client_hosts[rack->clients.count - 1] = (rs_client_host){host, id, queue};
    return taken_if(host <= UINT32_MAX && id > 0 && id <= UINT16_MAX && queue < rack->queues.count);
}

static verdict take_member(rs_rack *rack, const line *each) {
    uint64_t group = each->numbers[0];
    if (each->count != 1 || group >= RS_MAX_GROUPS)
        return DAMAGED;
    if (rack->own_name && !strcasecmp(each->name, rack->own_name))
        rack->groups[group] = 1;
    return TAKEN;
}

static verdict take(rs_rack *rack, const line *each, uint32_t *settings_seen) {
    if (!strcmp(each->key, "set"))
        return take_setting(&rack->settings, each, settings_seen);
    if (!strcmp(each->key, "service"))
        return take_service(rack, each);
    if (!strcmp(each->key, "queue"))
        return take_queue(rack, each);
    if (!strcmp(each->key, "locality"))
        return taken_if(add_name(&rack->localities, each, 1, UINT8_MAX));
    if (!strcmp(each->key, "server"))
        return take_server(rack, each);
    if (!strcmp(each->key, "member"))
        return take_member(rack, each);
    if (!strcmp(each->key, "client"))
        return take_client(rack, each);
    return *each->name ? UNKNOWN_KEY : DAMAGED;
}

static racksched_code read_text(rs_rack *rack, const char *path) {
    FILE *file = fopen(path, "re");
    if (!file) {
        rs_fail_system(errno, path);
        return rs_fail(RACKSCHED_BAD_INPUT, "%s; write it with `racksched native describe`",
                       racksched_error());
    }
    rack->text = calloc(MAX_TEXT + 1, 1);
    size_t size = rack->text ? fread(rack->text, 1, MAX_TEXT, file) : 0;
    (void)fclose(file);
    if (!rack->text)
        return rs_fail_system(ENOMEM, path);
    if (size == MAX_TEXT || strncmp(rack->text, FORMAT, strlen(FORMAT)) != 0)
        return rs_fail(RACKSCHED_BAD_INPUT,
                       "%s is not a description; write one with `racksched native describe`", path);
    return RACKSCHED_OK;
}

// Running without something that the rack asks for would be running some other rack.
static racksched_code refuse_unknown(const char *path, int number, const char *what,
                                     const char *word) {
    return rs_fail(RACKSCHED_BAD_INPUT,
                   "%s:%d: unknown %s '%.60s'; build this program with the RackSched that wrote "
                   "the file, or write it again with this one's `racksched native describe`",
                   path, number, what, word);
}

// Points the settings at what has been read. False if something that both ends need is missing.
static bool complete_settings(rs_rack *rack) {
    rs_settings *settings = &rack->settings;
    settings->services = rack->service_addresses;
    settings->service_names = rack->services.names;
    settings->service_count = rack->services.count;
    settings->queues = rack->queue_rules;
    settings->queue_names = rack->queues.names;
    settings->queue_count = rack->queues.count;
    settings->locality_count = rack->localities.count;
    settings->time_scale = 1;
    while (settings->first_service < settings->service_count &&
           !settings->services[settings->first_service].port)
        settings->first_service++;
    return settings->first_service < settings->service_count && rack->queues.count &&
           rack->clients.count && settings->max_queue && settings->retry > 0 &&
           settings->deadline > 0 && settings->max_age > 0 && settings->heartbeat > 0;
}

racksched_code rs_rack_read(rs_rack *rack, const char *path) {
    racksched_code code = read_text(rack, path);
    if (code)
        return code;
    rack->services.kind = "service";
    rack->queues.kind = "queue";
    rack->localities.kind = "locality";
    rack->servers.kind = "server";
    rack->clients.kind = "client";
    char *rest = rack->text;
    const char *version = split(strsep(&rest, "\n")).name;
    if (strcmp(version, VERSION) != 0)
        return refuse_unknown(path, 1, "version", version);
    uint32_t settings_seen = 0;
    int number = 1;
    while (rest) {
        number++;
        line each = split(strsep(&rest, "\n"));
        // The last line is the one word "end", so that a file which was cut short is noticed.
        if (!strcmp(each.key, "end")) {
            if (settings_seen == (1U << LENGTH(SETTINGS)) - 1 && complete_settings(rack))
                return RACKSCHED_OK;
            break;
        }
        verdict found = take(rack, &each, &settings_seen);
        if (found == UNKNOWN_KEY)
            return refuse_unknown(path, number, "key", each.key);
        if (found == UNKNOWN_SETTING)
            return refuse_unknown(path, number, "setting", each.name);
        if (found == DAMAGED)
            break;
    }
    return rs_fail(RACKSCHED_BAD_INPUT,
                   "%s:%d: damaged; write it again with `racksched native describe`", path, number);
}

void rs_rack_free(rs_rack *rack) { free(rack->text); }

racksched_code rs_position(const rs_names *among, const char *name, uint32_t *position) {
    for (uint32_t i = 0; i < among->count; i++) {
        if (!strcasecmp(among->names[i], name)) {
            *position = i;
            return RACKSCHED_OK;
        }
    }
    rs_fail(RACKSCHED_BAD_INPUT, "unknown %s '%.60s'; %s", among->kind, name,
            among->count ? "choose from" : "the rack file defines none");
    for (uint32_t i = 0; i < among->count; i++)
        rs_fail(RACKSCHED_BAD_INPUT, "%s%s %s", racksched_error(), i ? "," : "", among->names[i]);
    return RACKSCHED_BAD_INPUT;
}
