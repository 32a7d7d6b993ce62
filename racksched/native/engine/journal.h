// A server's record of what reached it. The file is mapped, so it is whole after any death.
#pragma once
#include <sys/types.h>

#include "wire.h"

typedef struct {
    int file; // -1 for no journal
    int error;
    uint8_t *window;
    off_t window_start, end;
} rs_journal;

void rs_journal_open(rs_journal *journal, int file);
void rs_journal_write(rs_journal *journal, uint8_t happened, const rs_header *header, double now);
void rs_journal_close(rs_journal *journal);
