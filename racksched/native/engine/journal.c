#include "engine/journal.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

typedef struct __attribute__((packed)) {
    uint8_t happened, packet_type;
    uint16_t client_id;
    uint32_t request_id;
    uint8_t step;
    uint64_t time; // a double's bits
} line;

_Static_assert(sizeof(line) == RS_LINE_SIZE, "as journal.py reads it");

// A window is a whole number of both lines and pages, so that no line straddles two windows.
static off_t window_size(void) { return (off_t)sizeof(line) * sysconf(_SC_PAGESIZE); }

static void unmap(rs_journal *journal) {
    if (journal->window)
        munmap(journal->window, (size_t)window_size());
    journal->window = NULL;
}

// Maps the window in which the next line falls.
static void move_window(rs_journal *journal) {
    unmap(journal);
    off_t size = window_size();
    journal->window_start = journal->end - journal->end % size;
    // Reserving the space turns a full disk into an error here, not a SIGBUS later.
    journal->error = posix_fallocate(journal->file, journal->window_start, size);
    if (journal->error)
        return;
    void *window = mmap(NULL, (size_t)size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE,
                        journal->file, journal->window_start);
    if (window == MAP_FAILED)
        journal->error = errno;
    else
        journal->window = window;
}

void rs_journal_open(rs_journal *journal, int file) {
    *journal = (rs_journal){.file = file};
    if (file < 0)
        return;
    off_t size = lseek(file, 0, SEEK_END);
    journal->end = size - size % (off_t)sizeof(line);
    move_window(journal);
}

void rs_journal_write(rs_journal *journal, uint8_t happened, const rs_header *header, double now) {
    if (!journal->window)
        return;
    uint64_t time;
    memcpy(&time, &now, sizeof time);
    line *next = (line *)(journal->window + (journal->end - journal->window_start));
    *next = (line){.happened = happened,
                   .packet_type = header->type,
                   .client_id = htole16(header->client_id),
                   .request_id = htole32(header->request_id),
                   .step = header->step_index};
    // A reader skips lines with no time, so that goes in last.
    __atomic_signal_fence(__ATOMIC_RELEASE);
    next->time = htole64(time);
    journal->end += (off_t)sizeof(line);
    if (journal->end - journal->window_start == window_size())
        move_window(journal);
}

void rs_journal_close(rs_journal *journal) {
    if (journal->window && ftruncate(journal->file, journal->end))
        journal->error = errno;
    unmap(journal);
}
