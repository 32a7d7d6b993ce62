#include "library/rack.h"

#include <errno.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "engine/workers.h"
#include "library/failure.h"

enum { MAX_TEXT = 1 << 24, MAX_NUMBERS = 3 };
static const char FIRST_LINE[] = "racksched-description 1\n";

// A key, a name, and whole numbers, which read the same in every locale.
typedef struct {
    const char *key, *name;
    uint64_t numbers[MAX_NUMBERS];
} line;

static bool split(char *text, line *into) {
    char *rest;
    *into = (line){.key = strtok_r(text, " \r", &rest)};
    into->name = into->key ? strtok_r(NULL, " \r", &rest) : NULL;
    for (int i = 0; into->name && i < MAX_NUMBERS; i++) {
        char *word = strtok_r(NULL, " \r", &rest), *end;
        if (!word)
            return i > 0;
        into->numbers[i] = strtoull(word, &end, 10);
        if (*end || *word == '-')
            return false;
    }
    return into->name != NULL;
}

static void take_setting(rs_settings *settings, const char *name, uint64_t value) {
#define SECONDS(field)                                                                             \
    if (!strcmp(name, #field))                                                                     \
    settings->field = (double)value / 1e9
#define NUMBER(field)                                                                              \
    if (!strcmp(name, #field))                                                                     \
    settings->field = value
    SECONDS(quantum);
    SECONDS(hand_back_wait);
    SECONDS(token_service);
    SECONDS(retry);
    SECONDS(deadline);
    SECONDS(max_age);
    SECONDS(heartbeat);
    NUMBER(max_queue);
    NUMBER(hand_backs);
    NUMBER(one_armed);
    NUMBER(reports_work_left);
    NUMBER(reports_per_worker);
    NUMBER(counted);
}

// Keys that it does not know are a newer writer's, and are skipped.
static bool take(rs_rack *rack, const line *each) {
    const uint64_t *n = each->numbers;
    if (!strcmp(each->key, "set"))
        take_setting(&rack->settings, each->name, n[0]);
    if (!strcmp(each->key, "member") && rack->own_name && !strcasecmp(each->name, rack->own_name))
        rack->groups[n[0] % sizeof rack->groups] = 1;
    rs_names *lists[] = {&rack->services, &rack->queues,  &rack->localities,
                         &rack->servers,  &rack->clients, NULL};
    rs_names **list = lists;
    while (*list && strcmp((*list)->kind, each->key) != 0)
        list++;
    if (!*list)
        return true;
    uint32_t at = (*list)->count;
    if (at == RS_MAX_NAMES)
        return false;
    (*list)->names[(*list)->count++] = each->name;
    if (*list == &rack->services) {
        rack->service_addresses[at] = (rs_address){n[0], n[1]};
        return at <= UINT8_MAX && n[1] <= UINT16_MAX;
    }
    if (*list == &rack->queues) {
        rack->queue_rules[at] = (rs_queue){(double)n[0], (double)n[1] / 1e9, (int32_t)n[2]};
        return at < RS_MAX_QUEUES && n[0] > 0;
    }
    if (*list == &rack->servers) {
        rack->server_hosts[at].host = n[0];
        rack->server_hosts[at].workers = n[1];
        return n[1] > 0 && n[1] <= UINT16_MAX;
    }
    if (*list == &rack->clients) {
        rack->client_hosts[at].host = n[0];
        rack->client_hosts[at].id = n[1];
        rack->client_hosts[at].queue = n[2];
        return n[1] > 0 && n[1] <= UINT16_MAX && n[2] < rack->queues.count;
    }
    return at < UINT8_MAX;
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
    if (size == MAX_TEXT || strncmp(rack->text, FIRST_LINE, strlen(FIRST_LINE)) != 0)
        return rs_fail(RACKSCHED_BAD_INPUT,
                       "%s is not a description; write one with `racksched native describe`", path);
    return RACKSCHED_OK;
}

static bool is_complete(const rs_rack *rack) {
    const rs_settings *s = &rack->settings;
    return rack->services.count && rack->queues.count && rack->clients.count && s->max_queue &&
           s->retry > 0 && s->deadline > 0 && s->max_age > 0 && s->heartbeat > 0;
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
    rack->settings = (rs_settings){.services = rack->service_addresses,
                                   .service_names = rack->services.names,
                                   .queues = rack->queue_rules,
                                   .queue_names = rack->queues.names,
                                   .time_scale = 1,
                                   .quantum = INFINITY};
    char *rest = rack->text + strlen(FIRST_LINE), *text;
    int number = 2;
    for (line each; (text = strsep(&rest, "\n")) && split(text, &each) && take(rack, &each);)
        number++;
    // The last line is the one word "end", so that a file cut short is seen.
    if (!text || strcmp(text, "end") != 0 || !is_complete(rack))
        return rs_fail(RACKSCHED_BAD_INPUT,
                       "%s:%d: damaged; write it again with `racksched native describe`", path,
                       number);
    rack->settings.service_count = rack->services.count;
    rack->settings.locality_count = rack->localities.count;
    rack->settings.queue_count = rack->queues.count;
    return RACKSCHED_OK;
}

void rs_rack_free(rs_rack *rack) { free(rack->text); }

racksched_code rs_position(const rs_names *among, const char *name, uint32_t *position) {
    for (*position = 0; *position < among->count; ++*position)
        if (!strcasecmp(among->names[*position], name))
            return RACKSCHED_OK;
    rs_fail(RACKSCHED_BAD_INPUT, "unknown %s '%.60s'; %s", among->kind, name,
            among->count ? "choose from" : "the rack file defines none");
    for (uint32_t i = 0; i < among->count; i++)
        rs_fail(RACKSCHED_BAD_INPUT, "%s%s %s", racksched_error(), i ? "," : "", among->names[i]);
    return RACKSCHED_BAD_INPUT;
}
