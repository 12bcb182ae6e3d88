#include "breaks.h"

#include <math.h>

typedef struct {
    const sf_mesh *mesh;
    sf_budget *budget;
    sf_breaks *breaks;
    sf_breaks echoes; /* times are lags here, and orders are what an echo adds */
    double resolution, horizon;
} search;

static void add(search *s, sf_breaks *to, sf_break point)
{
    if ((int64_t)to->points.count >= s->mesh->max_breaks && !s->budget->status)
        s->budget->status = SF_TOO_MANY_BREAKS;
    sf_break *slot = SF_EXTEND(s->budget, to->points, 1);
    if (slot) *slot = point;
}

static int by_time(const void *a, const void *b)
{
    double left = ((const sf_break *)a)->time, right = ((const sf_break *)b)->time;
    return (left > right) - (left < right);
}

static void sort_and_merge(search *s, sf_breaks *breaks, double resolution)
{
    if (s->budget->status) return;
    sf_break *points = breaks->points.items;
    qsort(points, breaks->points.count, sizeof *points, by_time);
    size_t kept = 0;
    for (size_t i = 1; i < breaks->points.count; i++) {
        sf_break next = points[i], *last = &points[kept];
        if (next.time - last->time > resolution) {
            points[++kept] = next;
            continue;
        }
        if (last->pulses & next.pulses) s->budget->status = SF_REPEATED_PULSE;
        if (next.rank > last->rank) last->time = next.time, last->rank = next.rank;
        if (next.order < last->order) last->order = next.order;
        last->pulses |= next.pulses;
        last->opens_window |= next.opens_window;
    }
    breaks->points.count = kept + 1;
}

/* A stretch this few resolutions long may read the wrong side of a jump one delay ago. That is
 * harmless, unless the next step takes over its slope. */
static void restart_after_slivers(search *s)
{
    enum { SLIVER = 4 };
    sf_break *points = s->breaks->points.items;
    for (size_t i = 1; i < s->breaks->points.count && !s->budget->status; i++)
        if (points[i - 1].order <= SF_KINK && points[i].order > SF_KINK &&
            points[i].time - points[i - 1].time < SLIVER * s->resolution)
            points[i].order = SF_KINK;
}

static void add_lag(search *s, sf_break from, double lag, int smoothing)
{
    double time = from.time + lag;
    int order = from.order + smoothing;
    if (order <= SF_LAST_ORDER)
        add(s, &s->echoes, (sf_break){.time = time, .order = (int8_t)order});
}

static void find_echoes(search *s)
{
    add(s, &s->echoes, (sf_break){0});
    for (int order = 0; order < SF_LAST_ORDER; order++) {
        for (size_t i = 0, known = s->echoes.points.count; i < known; i++) {
            sf_break from = s->echoes.points.items[i];
            for (int32_t t = 0; t < s->mesh->tap_count && from.order == order; t++) {
                const sf_tap *tap = &s->mesh->taps[t];
                if (sf_is_instant(tap, s->resolution)) continue;
                add_lag(s, from, tap->length, tap->distributed ? 2 : 1);
                for (int32_t k = 0; tap->density && k < tap->density->kinks; k++)
                    if (tap->density->kink_ages[k] < tap->length)
                        add_lag(s, from, tap->density->kink_ages[k], 2);
            }
        }
        sort_and_merge(s, &s->echoes, s->resolution / 8);
    }
}

static void add_with_echoes(search *s, double time, int order, uint32_t pulses, sf_rank rank)
{
    for (size_t i = 0; i < s->echoes.points.count && !s->budget->status; i++) {
        sf_break echo = s->echoes.points.items[i];
        sf_break point = {time + echo.time, i ? 0 : pulses, (int8_t)(order + echo.order),
                          (int8_t)(i ? SF_ECHO : rank), rank == SF_START && !i};
        if (point.time > s->horizon + s->resolution) break;
        if (point.order <= SF_LAST_ORDER && point.time >= s->mesh->start - s->resolution)
            add(s, s->breaks, point);
    }
}

static void add_pulse(search *s, double time, int32_t train)
{
    double since_start = time - s->mesh->start;
    if (since_start > s->resolution || (s->mesh->pulse_at_start && since_start >= -s->resolution))
        add_with_echoes(s, time, SF_JUMP, UINT32_C(1) << train, SF_EVENT);
}

static void add_train(search *s, int32_t index)
{
    const sf_train *train = &s->mesh->trains[index];
    for (int32_t i = 0; i < train->dates; i++) add_pulse(s, train->calendar[i], index);
    if (train->every == 0) return;
    /* Whole multiples of the interval, where they apply, carry one rounding instead of two. */
    double origin = train->first == train->every ? 0 : train->first;
    double first = fmax(origin != train->first && sf_skips_zero(s->mesh),
                        floor((s->mesh->start - origin) / train->every));
    double count = floor((s->horizon + s->resolution - origin) / train->every) - first;
    if (count > (double)s->mesh->max_breaks) s->budget->status = SF_TOO_MANY_BREAKS;
    for (double k = 0; k <= count && !s->budget->status; k++)
        add_pulse(s, origin + (first + k) * train->every, index);
}

/* A brief feature leaves its shape in any quick compartment, so its echoes need points too. */
static void add_smooth_point(search *s, double time)
{
    for (size_t i = 0; i < s->echoes.points.count && time > s->mesh->start; i++) {
        sf_break echo = s->echoes.points.items[i];
        double at = time + echo.time;
        if (echo.order < SF_LAST_ORDER && at <= s->horizon)
            add(s, s->breaks, (sf_break){at, 0, SF_SMOOTH, SF_ECHO, false});
    }
}

static void add_mark(search *s, sf_mark mark)
{
    if (mark.every > 0 && (s->horizon - s->mesh->start) / mark.every > (double)s->mesh->max_breaks)
        s->budget->status = SF_TOO_MANY_BREAKS;
    double first = mark.every > 0 ? floor(s->mesh->start / mark.every) - 1 : 0;
    double steps = fmin(ceil(mark.steps * s->mesh->fineness), (double)s->mesh->max_breaks);
    for (double k = first; !s->budget->status; k++) {
        double time = mark.time + k * mark.every;
        if (time > s->horizon + s->resolution) break;
        if (mark.length > 0)
            for (double j = 0; j <= steps; j++) add_smooth_point(s, time + mark.length * j / steps);
        else if (time > s->mesh->start && mark.length < 0)
            add_with_echoes(s, time, SF_KINK, 0, SF_EVENT);
        else if (time > s->mesh->start) add_with_echoes(s, time, SF_BEND, 0, SF_ECHO);
        if (mark.every == 0) break;
    }
}

/* Find how far the breaks must be listed before they repeat. */
static void find_horizon(search *s)
{
    const sf_mesh *mesh = s->mesh;
    sf_breaks *breaks = s->breaks;
    const sf_windows *windows = &breaks->windows;
    bool recurs = mesh->train_count > 0;
    for (int64_t i = 0; i < mesh->mark_count; i++) recurs |= mesh->marks[i].every > 0;
    const bool repeats = windows->is_periodic ? breaks->parts == 1 : !recurs;
    const double longest_echo = s->echoes.points.items[s->echoes.points.count - 1].time;
    breaks->steady_from =
        repeats ? windows->last_in_run + longest_echo + 2 * s->resolution : INFINITY;
    const double last_edge = floor(sf_edges_until(windows, breaks->steady_from)) + 3;
    s->horizon = fmin(mesh->end, sf_edge(windows, last_edge));
    if ((mesh->end - mesh->start) / windows->length > (double)mesh->max_breaks)
        s->budget->status = SF_TOO_MANY_BREAKS;
}

void sf_find_breaks(const sf_mesh *mesh, sf_budget *budget, sf_breaks *breaks)
{
    search s = {mesh, budget, breaks, .resolution = sf_resolution_of(mesh)};
    sf_windows *windows = &breaks->windows;
    *windows = sf_choose_windows(mesh);
    breaks->parts = windows->follows_period ? mesh->parts : 1;
    windows->length /= breaks->parts;
    find_echoes(&s);
    if (!budget->status) find_horizon(&s);
    add_with_echoes(&s, mesh->start, SF_JUMP, 0, SF_START);
    for (int32_t i = 0; i < mesh->knot_count; i++)
        add_with_echoes(&s, mesh->knots[i], mesh->knot_orders[i], 0, SF_ECHO);
    for (int32_t i = 0; i < mesh->switch_count; i++)
        if (mesh->switches[i] > mesh->start)
            add_with_echoes(&s, mesh->switches[i], SF_KINK, 0, SF_EVENT);
    for (int64_t i = 0; i < mesh->mark_count; i++) add_mark(&s, mesh->marks[i]);
    for (int32_t t = 0; t < mesh->train_count && !budget->status; t++) add_train(&s, t);
    for (double k = 1; !budget->status; k++) {
        double edge = sf_edge(windows, floor(sf_edges_until(windows, mesh->start)) + k);
        if (edge > s.horizon + s.resolution) break;
        add(&s, breaks, (sf_break){edge, 0, SF_SMOOTH, SF_EDGE, true});
    }
    sort_and_merge(&s, breaks, s.resolution);
    restart_after_slivers(&s);
    free(s.echoes.points.items);
}
