#include "library/failure.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "wire.h"

_Static_assert(RACKSCHED_MAX_PAYLOAD == RS_MAX_PAYLOAD, "the public header agrees with the wire");

static _Thread_local char message[RS_PACKET_PAYLOAD + 1];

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
    char text[128];
    return rs_fail(RACKSCHED_SYSTEM_ERROR, "%s: %s", what, strerror_r(error, text, sizeof text));
}

void rs_forget_failure(void) { message[0] = '\0'; }
