#include "library/failure.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "wire.h"

_Static_assert(RACKSCHED_MAX_PAYLOAD == RS_MAX_PAYLOAD, "the public header agrees with the wire");

// As long as one packet can carry, since a handler's message is sent to its caller.
static _Thread_local char message[RS_PACKET_PAYLOAD + 1];

unsigned racksched_version(void) { return RACKSCHED_VERSION; }

const char *racksched_error(void) { return message; }

racksched_code racksched_fail(const char *text) {
    return rs_fail(RACKSCHED_HANDLER_ERROR, "%s", text ? text : "");
}

racksched_code rs_fail(racksched_code code, const char *format, ...) {
    char text[sizeof message] = "";
    va_list arguments;
    va_start(arguments, format);
    // NOLINTNEXTLINE(clang-analyzer-valist.Uninitialized): it misses va_start after its first file
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    memcpy(message, text, sizeof message);
    return code;
}

racksched_code rs_fail_system(int error, const char *what) {
    // glibc's and musl's strerror_r differ in what they return, but both know %m.
    errno = error;
    return rs_fail(RACKSCHED_SYSTEM_ERROR, "%s: %m", what);
}

void rs_forget_failure(void) { message[0] = '\0'; }
