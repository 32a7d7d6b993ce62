// Each thread's last error message, which racksched_error() gives.
#pragma once
#include "library/racksched.h"

// Sets the message as printf would, and gives `code`. The arguments may include the old message.
__attribute__((format(printf, 2, 3))) racksched_code rs_fail(racksched_code code,
                                                             const char *format, ...);
// Sets the message to `what` and the text of an errno, and gives RACKSCHED_SYSTEM_ERROR.
racksched_code rs_fail_system(int error, const char *what);
// Empties the message.
void rs_forget_failure(void);
