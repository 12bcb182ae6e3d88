/* A member's run beside its twin. */
#ifndef SF_ADAPTIVE_PAIR_H
#define SF_ADAPTIVE_PAIR_H

#include "observer.h"

typedef struct pair {
    run own, twin;
    observer seen;
} pair;

static inline double firing_time(const run *r, size_t place) { return r->firings.items[place]; }

/* A pulse's time counts against the time since the start. */
static inline void note_lateness(pair *p, double one, double other)
{
    const double elapsed = larger(one, other) - p->own.task->mesh->start;
    if (fabs(one - other) > p->own.resolution)
        p->seen.lateness = larger(fabs(one - other) / elapsed, p->seen.lateness);
}

/* One step of the member. Compiled code is this function, for one routine. */
SF_PART void sf_advance(pair *p);

#endif
