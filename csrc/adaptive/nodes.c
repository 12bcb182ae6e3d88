/* A single run's steps as the nodes of cubic pieces, in the form that the RK4 loop gives. */
#include "observer.h"

enum { TIME, ORDER, PULSED, VALUES };
/* A step is cut into at most so many cubics, each of which errs by this share of what a first
 * attempt's steps may. Later ones are tighter only because their errors grow, and these do not. */
enum { MOST_CUBICS = 16 };
static const double CUBIC_SHARE = 0.25;

static double *add_node(observer *o, const run *r, double time, const double *values)
{
    const int32_t n = routine_of(r)->compartments;
    double *node = SF_EXTEND(&o->budget, o->nodes, (size_t)(VALUES + 2 * n));
    if (!node) return NULL;
    node[TIME] = time, node[ORDER] = o->order, node[PULSED] = o->pulsed;
    EACH(i, n) node[VALUES + i] = values[i], node[VALUES + n + i] = 0;
    o->order = SF_SMOOTH, o->pulsed = false;
    return node;
}

static double *last_node(const observer *o, const run *r)
{
    return o->nodes.items + o->nodes.count - (VALUES + 2 * routine_of(r)->compartments);
}

static void set_slopes(double *node, const run *r, double share)
{
    const int32_t n = routine_of(r)->compartments;
    EACH(i, node ? n : 0) node[VALUES + n + i] = slope_at(r->polynomial + i * TERMS, share) / r->h;
}

void sf_begin_nodes(observer *o, const run *r)
{
    o->nodes.count = 0, o->order = SF_JUMP, o->pulsed = o->has_skipped = false, o->length = 0;
    add_node(o, r, r->now.high, r->y);
}

void sf_add_nodes(observer *o, const run *r)
{
    const int32_t n = routine_of(r)->compartments;
    const double share = r->taken;
    if (o->budget.status) return;
    o->order = r->order < o->order ? r->order : o->order, o->pulsed |= r->fired != 0;
    /* The clock cannot tell such steps apart, so together they show as a jump. */
    const double tick = r->tick * fabs(r->now.high);
    if (r->length <= tick && !r->has_ended) {
        EACH(i, n)
            if (fabs(r->next_y[i] - r->y[i]) * r->weights[i] > 1) o->order = SF_JUMP;
        o->has_skipped = true;
        return;
    }
    if (o->has_skipped && r->now.high > last_node(o, r)[TIME] + 2 * tick) {
        o->order = SF_JUMP, add_node(o, r, last_node(o, r)[TIME], r->y);
        add_node(o, r, r->now.high, r->y), o->order = SF_KINK;
    }
    double *start = last_node(o, r);
    if (o->order <= SF_KINK) {
        set_slopes(add_node(o, r, start[TIME], r->y), r, 0);
    } else {
        /* Implicit steps meet at a slight angle. The longer one needs its own slope more. */
        if (r->length > o->length) set_slopes(start, r, 0);
        start[ORDER] = o->order, o->order = SF_SMOOTH;
    }
    double worst = 0;
    EACH(i, is_fixed(r) ? 0 : n)
        worst =
            larger(fabs(r->polynomial[i * TERMS + 4]) / 16 * r->weights[i] / CUBIC_SHARE, worst);
    worst *= r->tol / r->task->local_tol;
    const double most = smaller(r->length / tick, MOST_CUBICS);
    const int count = (int)larger(smaller(ceil(share * sqrt(sqrt(worst))), most), 1);
    for (int k = 1; k < count; k++) {
        EACH(i, n) o->state[i] = value_at(r->polynomial + i * TERMS, share * k / count);
        const double time = later(r->now, r->length * k / count).high;
        set_slopes(add_node(o, r, time, o->state), r, share * k / count);
    }
    const double end = r->has_ended ? r->task->mesh->end : r->end.high;
    set_slopes(add_node(o, r, end, r->next_y), r, share);
    o->has_skipped = false, o->length = r->length / count;
}

/* The right limit at the end. Its pulses are left for a run that continues this one to fire. */
void sf_end_nodes(observer *o, run *r)
{
    const size_t firings = r->firings.count;
    if (!r->cause) sf_move_on(r), sf_fire(r, sf_take_due(r));
    r->firings.count = firings;
    o->order = SF_JUMP, o->pulsed = r->fired;
    double *node = add_node(o, r, r->cause ? r->now.high : r->task->mesh->end, r->y);
    if (node && r->cause == SF_NOT_FINITE) node[VALUES + r->culprit] = NAN;
}
