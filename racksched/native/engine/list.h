// Circular doubly linked lists whose links live inside their items, so that joining a list
// allocates nothing. A list is itself a link, which stands before the first item and after the
// last.
#pragma once
#include <stdbool.h>
#include <stddef.h>

typedef struct rs_link {
    struct rs_link *previous, *next;
} rs_link;

// Given a pointer to `member` of a `type`, gives a pointer to that `type`.
#define RS_OWNER(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

// Makes an empty list.
static inline void rs_list_init(rs_link *list) { list->previous = list->next = list; }

// Puts an item that is in no list at the end of this one.
static inline void rs_list_append(rs_link *list, rs_link *item) {
    *item = (rs_link){.previous = list->previous, .next = list};
    list->previous->next = item;
    list->previous = item;
}

// Takes an item out of the list that it is in.
static inline void rs_list_remove(rs_link *item) {
    item->previous->next = item->next;
    item->next->previous = item->previous;
}
