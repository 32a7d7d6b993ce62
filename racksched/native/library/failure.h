// Each thread's last error message.
#pragma once
#include "library/racksched.h"

// Sets the message and gives `code`. The arguments may include the old message.
__attribute__((format(printf, 2, 3))) racksched_code rs_fail(racksched_code code,
                                                             const char *format, ...);
// The same, for an errno.
racksched_code rs_fail_system(int error, const char *what);
void rs_forget_failure(void);
