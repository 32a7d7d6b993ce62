// A server's record of what reached it and what it did, from which the testbed judges a run.
// The file is mapped into memory, so it is whole however the process dies.
// protocol/journal.py defines its layout.
#pragma once
#include <sys/types.h>

#include "wire.h"

typedef struct {
    int file;        // -1 for no journal
    int error;       // the errno that stopped the writing, or 0
    uint8_t *window; // the part of the file that is mapped
    off_t window_start, end;
} rs_journal;

// Starts to append to `file`, or does nothing if that is -1. A failure is left in `error`.
void rs_journal_open(rs_journal *journal, int file);
// Appends a line about a request. `happened` is one of journal.py's Happened.
void rs_journal_write(rs_journal *journal, uint8_t happened, const rs_header *header, double now);
// Cuts off the space that was reserved ahead. The file stays open.
void rs_journal_close(rs_journal *journal);
