/* Take a member a step on, and its twin as far, and note how they differ. */
#include "pair.h"

/* On a smooth solution a run takes three times its twin's steps, and along a jump 243 times. Where
 * only the twin is too loose to resolve a steep function, it is the one that crawls. After so many
 * steps, an implicit method has long had its chance. */
enum { JUMPY = 50, PATIENCE_WITH_JUMPS = 1 << 17 };

static bool outruns(const run *r, const run *other)
{
    return r->steps > PATIENCE_WITH_JUMPS && r->steps > JUMPY * other->steps;
}

/* At the end of the member's step. */
static void compare(pair *p)
{
    const run *own = &p->own;
    run *twin = &p->twin;
    const moment time = own->end;
    while (goes_on(twin) && !twin->has_ended && !outruns(twin, own) &&
           (!twin->steps || since(time, twin->end) > 0))
        sf_take_step(twin);
    if (twin->cause == SF_TOO_LONG) fail(&p->own, SF_TOO_LONG, -1);
    if (outruns(own, twin) || outruns(twin, own)) fail(&p->own, SF_HIDDEN_JUMP, -1);
    if (!goes_on(twin) || own->cause) return;
    if (own->firings.count != twin->firings.count) {
        const bool is_ahead = own->firings.count > twin->firings.count;
        const size_t first_unmatched = (is_ahead ? twin : own)->firings.count;
        note_lateness(p, firing_time(is_ahead ? own : twin, first_unmatched), time.high);
        return;
    }
    const double share = smaller(since(time, twin->now), twin->length) / twin->h;
    EACH(i, routine_of(own)->compartments) {
        const double value = value_at(twin->polynomial + i * TERMS, larger(share, 0));
        p->seen.differences[i] = larger(fabs(value - own->next_y[i]), p->seen.differences[i]);
    }
}

void sf_advance(pair *p)
{
    sf_take_step(&p->own);
    if (!goes_on(&p->own)) return;
    sf_observe_step(&p->seen, &p->own);
    if (p->own.task->has_twins) compare(p);
}
