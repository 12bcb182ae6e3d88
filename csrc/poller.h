/* The floating-point mode, and asking the caller whether to go on. */
#ifndef SF_POLLER_H
#define SF_POLLER_H

#include "seirs.h"

/* Counts the work since the caller was last asked whether to go on. */
typedef struct {
    sf_poll poll;
    uint64_t caller_mode;
    int64_t work;
} sf_poller;

enum { SF_WORK_PER_POLL = 1 << 23 };
bool sf_interrupted(sf_poller *poller);
/* Set the floating-point mode, and restore the caller's. */
sf_poller sf_enter_kernel(sf_poll poll);
void sf_leave_kernel(const sf_poller *poller);

#endif
