// Circular lists whose links live inside their items.
#pragma once
#include <stdbool.h>
#include <stddef.h>

typedef struct rs_link {
    struct rs_link *previous, *next;
} rs_link;

#define RS_OWNER(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

static inline void rs_list_init(rs_link *list) { list->previous = list->next = list; }

static inline bool rs_list_empty(const rs_link *list) { return list->next == list; }

static inline void rs_list_append(rs_link *list, rs_link *item) {
    *item = (rs_link){list->previous, list};
    list->previous->next = item;
    list->previous = item;
}

static inline void rs_list_remove(rs_link *item) {
    item->previous->next = item->next;
    item->next->previous = item->previous;
}
