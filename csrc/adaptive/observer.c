/* The extremes, the mean, the peak and the outputs, from each step's polynomial. */
#include "observer.h"

/* The value at a turn errs by the square of the error in its place. */
enum { TRIES_FOR_A_TURN = 4 };

bool sf_open_observer(observer *o, const run *r)
{
    const size_t rows = (size_t)routine_of(r)->compartments + 1, margins = (size_t)margin_count(r);
    *o = (observer){.budget.limit = r->task->record_bytes};
    trend *t = &o->trend;
    double **single[] = {&o->minimum, &o->maximum, &o->area,   &o->differences, &o->scales,
                         &o->lowest,  &o->low,     &o->high,   &o->first,       &o->state,
                         &t->scale,   &t->final,   &t->heights};
    double **by_span[] = {&t->least, &t->most, &t->last, &t->fading};
    double **by_margin[] = {&t->nearest, &t->furthest, &t->events};
    const size_t singles = sizeof single / sizeof *single;
    double *next = o->memory =
        calloc((singles + 4 * SF_SPANS) * rows + 3 * (SF_SPANS + 1) * margins, sizeof(double));
    if (!next) return false;
    for (size_t i = 0; i < singles; i++, next += rows) *single[i] = next;
    for (size_t i = 0; i < 4; i++, next += SF_SPANS * rows) *by_span[i] = next;
    for (size_t i = 0; i < 3; i++, next += (SF_SPANS + 1) * margins) *by_margin[i] = next;
    return true;
}

void sf_close_observer(observer *o) { free(o->memory), free(o->nodes.items); }

static double *output_of(const run *r, int32_t i, int64_t output)
{
    const sf_job *job = r->task->job;
    return job->outputs + (r->member * routine_of(r)->compartments + i) * job->output_count +
           output;
}

void sf_begin_observing(observer *o, run *r)
{
    const sf_job *job = r->task->job;
    const int32_t n = routine_of(r)->compartments;
    o->state[n] = o->lateness = o->closing_time = 0;
    EACH(i, n) {
        o->lowest[i] = o->state[i] = r->y[i], o->scales[i] = fabs(r->y[i]);
        o->minimum[i] = INFINITY, o->maximum[i] = -INFINITY, o->area[i] = o->differences[i] = 0;
        if (plays(r, i, SF_INFECTIOUS)) o->state[n] += r->y[i];
    }
    o->peak = o->state[n], o->peak_time = r->now.high;
    for (o->output = 0; o->output < job->output_count; o->output++) {
        if (job->output_times[o->output] > r->now.high + r->tick * fabs(r->now.high)) break;
        EACH(i, n) *output_of(r, i, o->output) = r->y[i];
    }
    if (r->task->record) sf_begin_nodes(o, r);
    else sf_begin_trend(o, r);
}

/* Fill one row of the part from `from` to `to`. Returns where it is highest. */
INLINE double look_at(observer *o, int32_t row, const double *p, double from, double to)
{
    const bool is_whole = from == 0 && to == 1; /* as most are, which saves the products */
    const double first = is_whole ? p[0] : value_at(p, from);
    const double last = is_whole ? value_at(p, 1) : value_at(p, to);
    const double before = is_whole ? p[1] : slope_at(p, from);
    const double after = is_whole ? slope_at(p, 1) : slope_at(p, to);
    double highest = last > first ? to : from;
    o->first[row] = first, o->state[row] = last;
    o->low[row] = smaller(first, last), o->high[row] = larger(first, last);
    if (!((before > 0 && after < 0) || (before < 0 && after > 0))) return highest;
    double x = from + (to - from) * before / (before - after);
    EACH(tries, TRIES_FOR_A_TURN) {
        const double slope = slope_at(p, x);
        if ((slope > 0) == (before > 0)) from = x;
        else to = x;
        x -= slope / (2 * p[2] + x * (6 * p[3] + x * 12 * p[4]));
        if (!(x >= from && x <= to)) x = (from + to) / 2;
    }
    const double turn = value_at(p, x);
    o->low[row] = smaller(turn, o->low[row]);
    if (turn > o->high[row]) o->high[row] = turn, highest = x;
    return highest;
}

static double integral_to(const double *p, double x)
{
    return x * (p[0] + x * (p[1] / 2 + x * (p[2] / 3 + x * (p[3] / 4 + x * p[4] / 5))));
}

static void look_at_infection(observer *o, const run *r, double from, double to)
{
    const int32_t n = routine_of(r)->compartments;
    double total[TERMS] = {0};
    EACH(i, n)
        EACH(k, plays(r, i, SF_INFECTIOUS) ? TERMS : 0) total[k] += r->polynomial[i * TERMS + k];
    const double highest = look_at(o, n, total, from, to);
    if (o->high[n] > o->peak) o->peak = o->high[n], o->peak_time = r->now.high + highest * r->h;
}

/* The closing windows are the last tenth. The mean takes whole ones only. */
static void look_at_compartments(observer *o, const run *r, double from, double to)
{
    const trend *t = &o->trend;
    const int64_t left = t->windows - t->done;
    const bool is_closing = left <= 1 || left <= t->windows / 10, is_in_mean = left || !t->windows;
    EACH(i, routine_of(r)->compartments) {
        const double *p = r->polynomial + i * TERMS;
        if (left > SF_SPANS * t->span_length) o->state[i] = value_at(p, to);
        else look_at(o, i, p, from, to);
        if (!is_closing) continue;
        o->minimum[i] = smaller(o->low[i], o->minimum[i]);
        o->maximum[i] = larger(o->high[i], o->maximum[i]);
        if (is_in_mean) o->area[i] += r->h * (integral_to(p, to) - integral_to(p, from));
    }
    if (is_closing && is_in_mean) o->closing_time += r->h * (to - from);
}

void sf_observe_step(observer *o, run *r)
{
    const sf_job *job = r->task->job;
    const int32_t n = routine_of(r)->compartments;
    const double x = r->taken, end = r->has_ended ? r->task->mesh->end : r->end.high;
    /* What is due at a break, up to rounding, takes the left limit. */
    const double slack = r->arrives || r->located >= 0 ? r->resolution : 0;
    const double reach = end + slack * (1 + r->has_ended);
    EACH(i, n) {
        o->lowest[i] = smaller(smaller(r->y[i], r->next_y[i]), o->lowest[i]);
        o->scales[i] = larger(larger(r->peaks[i], fabs(r->next_y[i])), o->scales[i]);
    }
    for (; o->output < job->output_count && job->output_times[o->output] <= reach; o->output++) {
        const double share = since((moment){job->output_times[o->output], 0}, r->now) / r->h;
        EACH(i, n)
            *output_of(r, i, o->output) =
                share >= x ? r->next_y[i] : value_at(r->polynomial + i * TERMS, larger(share, 0));
    }
    if (r->task->record) {
        look_at_infection(o, r, 0, x);
        sf_add_nodes(o, r);
        return;
    }
    for (double from = 0, edge = sf_window_end(o);;) {
        const bool ends_window = edge <= reach;
        const double to =
            edge < end - slack ? larger(since((moment){edge, 0}, r->now) / r->h, from) : x;
        look_at_infection(o, r, from, to), look_at_compartments(o, r, from, to);
        sf_follow_trend(o, r, from, to, ends_window);
        edge = sf_window_end(o), from = to;
        if (to == x && edge > reach) return;
    }
}
