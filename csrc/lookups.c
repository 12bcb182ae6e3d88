#include "lookups.h"

#include <math.h>
#include <string.h>

#include "quadrature.h"

enum { WEIGHTS_PER_POLL = 1 << 17 };

/* A time in the source being built: `ahead` into the step that starts on ring node `node`. */
typedef struct {
    const sf_source *source;
    int32_t step;
    int64_t node;
    double offset, ahead, h;
    size_t stretch;
} instant;

/* A step that is already on the mesh. Its source starts `earlier` than the one being built. */
typedef struct {
    const sf_source *source;
    int32_t step;
    double earlier, start, end;
} piece;

/* A time within this share of a step from one of its nodes reads that node alone. */
static const double ON_NODE = 1e-14;

static double distance(const sf_source *from, const sf_source *to)
{
    return (to->window_start - from->window_start) + (to->offset - from->offset);
}

static double since_start(const sf_tables *t, const sf_source *source)
{
    return (source->window_start - t->mesh->start) + source->offset;
}

static double node_offset(const sf_source *source, int32_t node)
{
    if (node == source->steps) return source->length;
    return sf_node_offset(source->mean_step, source->slant, source->growth, node);
}

static int32_t step_holding(const sf_source *source, double offset)
{
    double step = offset > 0 ? offset * source->steps_per_time : 0;
    if (source->slant > 0 && step > 0) {
        double first = 1 - source->slant;
        step *= 2 / (first + sqrt(first * first + 4 * source->slant * step / source->steps));
    }
    return step < source->steps ? (int32_t)step : source->steps - 1;
}

/* Returns the sample's ring node. */
static int64_t sample_past(sf_tables *t, double age, sf_sample sample)
{
    sf_sample *slot = SF_EXTEND(&t->budget, t->samples, 1);
    sample.time = t->mesh->start - (age > 0 ? age : 0);
    if (slot) *slot = sample;
    return -(int64_t)t->samples.count;
}

static void add_panels(sf_tables *t, double from, double to, double step)
{
    double panels = ceil((to - from) / step) * t->mesh->split;
    if (panels > (double)t->mesh->max_breaks) t->budget.status = SF_PLAN_TOO_LARGE;
    for (double p = 1; p <= panels && !t->budget.status; p++) {
        double width = (to - from) / panels, *edge = SF_EXTEND(&t->budget, t->panel_ages, 1);
        if (edge) *edge = from + p * width;
        for (int g = 0; g < SF_GAUSS_POINTS; g++)
            sample_past(t, from + (p - 1 + sf_gauss_nodes[g]) * width, (sf_sample){0});
    }
}

void sf_tables_begin(sf_tables *t)
{
    const sf_mesh *mesh = t->mesh;
    /* The first weights serve every look-up that falls on a node. */
    double *on_node = SF_EXTEND(&t->budget, t->weights, 2);
    if (on_node) on_node[0] = 1, on_node[1] = 0;
    double reach = 0, step = mesh->zone_steps[0], age = 0;
    for (int32_t i = 0; i < mesh->tap_count; i++) {
        sf_tap plain = mesh->taps[i];
        t->scales[i] = 1;
        if (!plain.distributed || sf_is_instant(&plain, t->resolution)) continue;
        reach = t->longest_integral = fmax(reach, plain.length);
        if (!plain.density) continue;
        double moments[4];
        plain.decay = 0;
        sf_moments(&plain, 0, plain.length, moments);
        t->scales[i] = 1 / moments[0];
        if (!(moments[0] > 0 && isfinite(t->scales[i]))) t->budget.status = SF_EMPTY_DENSITY;
        t->graded |= plain.density->rough_at_zero;
    }
    for (int32_t z = 1; z < mesh->zone_count && mesh->zone_ends[z - 1] < mesh->start + reach; z++)
        step = fmin(step, mesh->zone_steps[z]);
    for (int32_t k = mesh->knot_count; k--;) {
        double knot_age = mesh->start - mesh->knots[k];
        if (knot_age >= reach) break;
        if (knot_age > age) add_panels(t, age, knot_age, step), age = knot_age;
    }
    if (reach > age) add_panels(t, age, reach, step);
}

static inline void read_node(sf_tables *t, const instant *now, int64_t node, sf_lookup *lookup)
{
    *lookup = (sf_lookup){(int32_t)(now->node - node), 1, 0, 0};
    if (lookup->back > t->deepest) t->deepest = lookup->back;
}

/* Room for the weights of the nodes from `first` to `last`. */
static inline double *open_lookup(sf_tables *t, const instant *now, int64_t first, int64_t last,
                                  sf_lookup *lookup)
{
    size_t count = (size_t)(last - first + 1);
    read_node(t, now, first, lookup);
    lookup->count = (int32_t)count, lookup->weights = t->weights.count;
    return SF_EXTEND(&t->budget, t->weights, 2 * count);
}

/* The last source that starts by `offset` into the one being built, or else the first. */
static const sf_source *source_holding(const sf_tables *t, double offset)
{
    const sf_source *low = t->sources.items, *own = low + t->sources.count - 1, *high = own;
    while (low < high) {
        const sf_source *middle = low + (high - low + 1) / 2;
        if (distance(middle, own) + offset >= 0) low = middle;
        else high = middle - 1;
    }
    return low;
}

/* The step that holds `offset` into the source being built, of which it is at most `last_step`.
 * `home` holds that source's midpoint one delay ago. No jump lies between it and any other time
 * that the source reads, so it picks the side of a jump without any tolerance. */
static piece find_piece(const sf_tables *t, const sf_source *home, double offset, int32_t last_step)
{
    const sf_source *own = &t->sources.items[t->sources.count - 1], *source = home;
    while (source > t->sources.items && source->order != SF_JUMP &&
           distance(source, own) + offset < 0)
        source--;
    while (source < own && source[1].order != SF_JUMP && distance(source + 1, own) + offset > 0)
        source++;
    if (source == own && last_step < 0) source--;
    const double earlier = distance(source, own);
    int32_t step = step_holding(source, offset + earlier);
    if (source == own && step > last_step) step = last_step;
    return (piece){source, step, earlier, node_offset(source, step), node_offset(source, step + 1)};
}

static inline void add_cubic(double *weights, double share, double h, double factor)
{
    double cubic[4];
    sf_hermite(share, h, cubic);
    for (int k = 0; k < 4; k++) weights[k] += factor * cubic[k];
}

static void read_history(sf_tables *t, const instant *now, int32_t tap, sf_lookup *lookup)
{
    const double elapsed = since_start(t, now->source) + now->offset + now->ahead;
    const sf_sample sample = {0, (now->offset + now->ahead) / now->source->length, now->stretch,
                              tap, now->ahead > 0 ? -1 : 1};
    bool is_known = t->mesh->has_constant_past && t->samples.count;
    read_node(t, now, is_known ? -1 : sample_past(t, t->mesh->taps[tap].length - elapsed, sample),
              lookup);
}

/* A delay shorter than the step reads the stage, less the cubic's change over the delay. That is
 * plain RK4 as the delay vanishes, whereas the cubic alone would swamp a short stay. */
static void read_short_delay(sf_tables *t, const instant *now, const sf_source *home, double delay,
                             sf_lookup *lookup)
{
    const double offset = now->offset + now->ahead - delay;
    const piece found = find_piece(t, home, offset, now->step);
    const int64_t node = found.source->first_node + found.step;
    const double h = found.end - found.start;
    double *weights = open_lookup(t, now, node, now->node + 1, lookup);
    if (!weights) return;
    sf_hermite((offset + found.earlier - found.start) / h, h, weights);
    for (int32_t k = 4; k < 2 * lookup->count; k++) weights[k] = 0;
    add_cubic(weights + 2 * (now->node - node), now->ahead / now->h, now->h, -1);
    lookup->self = 1;
}

/* Rows `row` up to `end` of the source being built, none of whose steps is longer than the delay.
 * Members with delays of their own each need a plan, and this is most of its cost. So it walks
 * along the past, and searches only at the end of a source. */
static void read_delays(sf_tables *t, const sf_source *home, double delay, int32_t row, int32_t end,
                        sf_lookup *lookups)
{
    const sf_source *own = &t->sources.items[t->sources.count - 1];
    const size_t taps = (size_t)t->mesh->tap_count, most = 8 * (size_t)(end - row);
    size_t used = t->weights.count;
    if (!SF_EXTEND(&t->budget, t->weights, most)) return;
    double *const weights = t->weights.items;
    int32_t deepest = t->deepest;
    piece found = {.end = -INFINITY};
    for (double from = node_offset(own, row ? row - 1 : 0); row < end; row++) {
        const int32_t step = row ? row - 1 : 0;
        const double to = node_offset(own, row);
        for (size_t half = !row; half < 2; half++) {
            const double offset = from + (half ? to - from : (to - from) / 2) - delay;
            while (offset + found.earlier > found.end) {
                if (!found.source ||
                    found.step + 1 >= (found.source == own ? step : found.source->steps)) {
                    found = find_piece(t, home, offset, step - 1);
                    break;
                }
                found.start = found.end, found.end = node_offset(found.source, ++found.step + 1);
            }
            const double h = found.end - found.start;
            const double share = (offset + found.earlier - found.start) / h;
            const int32_t back =
                (int32_t)(own->first_node + step - found.source->first_node - found.step);
            sf_lookup lookup = {back, 2, used, 0};
            if (fabs(share) < ON_NODE || fabs(share - 1) < ON_NODE)
                lookup = (sf_lookup){back - (share > 0.5), 1, 0, 0};
            else sf_hermite(share, h, weights + used), used += 4;
            if (lookup.back > deepest) deepest = lookup.back;
            lookups[(2 * (size_t)row + half) * taps] = lookup;
        }
        from = to;
    }
    t->weights.count = used, t->deepest = deepest;
}

static void integrate_cubic(const sf_tap *tap, double age, double h, double *weights)
{
    double m[4];
    sf_moments(tap, age, h, m);
    weights[0] += m[0] - 3 * m[2] + 2 * m[3];
    weights[1] += h * (m[1] - 2 * m[2] + m[3]);
    weights[2] += 3 * m[2] - 2 * m[3];
    weights[3] += h * (m[3] - m[2]);
}

/* The cubic through a panel's Gauss points, which are four ring nodes in order of time. */
static void integrate_panel(const sf_tap *tap, double age, double width, double *weights)
{
    double m[4];
    sf_moments(tap, age, width, m);
    const double *x = sf_gauss_nodes;
    for (int g = 0; g < SF_GAUSS_POINTS; g++) {
        double a = x[(g + 1) % 4], b = x[(g + 2) % 4], c = x[(g + 3) % 4];
        weights[2 * g] =
            (m[3] - (a + b + c) * m[2] + (a * b + b * c + c * a) * m[1] - a * b * c * m[0]) /
            ((x[g] - a) * (x[g] - b) * (x[g] - c));
    }
}

/* The whole integral is summed afresh at every stage. A running sum would be cheaper, but would
 * keep its truncation error long after the infection has gone. `own_mass` is nonzero where the
 * step's own share is so large that it takes passes. */
static void read_integral(sf_tables *t, const instant *now, int32_t index, double own_mass,
                          sf_lookup *lookup)
{
    const sf_tap *tap = &t->mesh->taps[index];
    const sf_source *own = now->source;
    double offset = now->offset + now->ahead, elapsed = since_start(t, own) + offset;
    const sf_source *oldest = source_holding(t, offset - tap->length);
    int32_t oldest_step = step_holding(oldest, distance(oldest, own) + offset - tap->length);
    int64_t first = oldest->first_node + oldest_step, panels = 0;
    const double *edges = t->panel_ages.items;
    while (panels < (int64_t)t->panel_ages.count &&
           elapsed + (panels ? edges[panels - 1] : 0) < tap->length)
        panels++;
    if (panels) first = -SF_GAUSS_POINTS * panels;
    if (first > now->node) first = now->node;
    /* At a segment's start its own node is not written yet, and has no weight. */
    int64_t last = now->node + (own_mass != 0) - (now->ahead == 0);
    double *weights = open_lookup(t, now, first, last, lookup);
    if (!weights) return;
    memset(weights, 0, 2 * (size_t)lookup->count * sizeof *weights);

    for (int64_t p = 0; p < panels; p++) {
        double young = p ? edges[p - 1] : 0;
        integrate_panel(tap, elapsed + young, edges[p] - young,
                        weights + 2 * SF_GAUSS_POINTS * (panels - 1 - p));
    }
    for (const sf_source *source = oldest; source <= own; source++) {
        int32_t steps = source == own ? now->step : source->steps;
        for (int32_t step = source == oldest ? oldest_step : 0; step < steps; step++) {
            double start = node_offset(source, step), end = node_offset(source, step + 1);
            integrate_cubic(tap, distance(source, own) + offset - end, end - start,
                            weights + 2 * (source->first_node + step - first));
        }
    }
    double *current = weights + 2 * (now->node - first);
    if (own_mass != 0) {
        integrate_cubic(tap, now->ahead - now->h, now->h, current);
        add_cubic(current, now->ahead / now->h, now->h, -own_mass);
        lookup->self = own_mass;
    } else if (now->ahead > 0) {
        /* The parabola through the step's start and the stage: the errors of the two midpoint
         * stages cancel, as they do in RK4 itself. */
        double m[4];
        sf_moments(tap, 0, now->ahead, m);
        current[0] += m[0] - m[2];
        current[1] += now->ahead * (m[1] - m[2]);
        lookup->self = m[2];
    }
    for (int32_t k = 0; k < 2 * lookup->count; k++) weights[k] *= t->scales[index];
    lookup->self *= t->scales[index];
}

/* Each pass gains a factor of about the delay times the rates. */
static int8_t passes_for(double delay, double h)
{
    double share = delay / h;
    return share < 1e-6 ? 2 : share < 1e-3 ? 3 : share < 0.03 ? 4 : 5;
}

static void poll_now_and_then(sf_tables *t)
{
    if (t->weights.count <= t->next_poll + WEIGHTS_PER_POLL) return;
    t->next_poll = t->weights.count;
    if (t->poll.interrupted(t->poll.context)) t->budget.status = SF_INTERRUPTED;
}

static void add_tap(sf_tables *t, sf_segment *segment, size_t stretch, int32_t index)
{
    const sf_tap *tap = &t->mesh->taps[index];
    const sf_source *own = &t->sources.items[t->sources.count - 1];
    double midpoint = own->length / 2 - tap->length, total[4], near[4];
    const sf_source *home = since_start(t, own) + midpoint < 0 ? NULL : source_holding(t, midpoint);
    bool is_instant = sf_is_instant(tap, t->resolution);
    if (tap->distributed) sf_moments(tap, 0, tap->length, total);
    size_t taps = (size_t)t->mesh->tap_count, first_row = segment->row + (size_t)segment->steps;
    sf_step *steps = t->steps.items + first_row;
    sf_lookup *lookups = t->lookups.items + 2 * first_row * taps + index;

    int32_t row = own->order > SF_KINK;
    if (home && !tap->distributed && !is_instant) {
        /* Steps never shrink along a source, so those that outlast the delay come last. */
        int32_t end = own->steps + 1;
        while (end > 1 && tap->length < steps[end - 1].h - 2 * t->resolution) end--;
        if (row < end) read_delays(t, home, tap->length, row, end, lookups);
        poll_now_and_then(t);
        row = end;
    }
    for (; row <= own->steps && !t->budget.status; row++) {
        sf_step *step = &steps[row];
        bool is_short = row && !is_instant && home;
        if (tap->distributed && row && !is_instant) {
            sf_moments(tap, 0, step->h, near);
            is_short = near[0] > total[0] / 2;
        }
        if (is_short && step->passes < passes_for(tap->length, step->h))
            step->passes = passes_for(tap->length, step->h);
        if (is_short && tap->length > step->half - 2 * t->resolution)
            t->shortness = SF_BARELY_SHORT;
        else if (step->passes > 2 && !t->shortness) t->shortness = SF_SHORT;
        segment->implicit |= is_short || is_instant;
        int32_t earlier = row ? row - 1 : 0;
        for (size_t half = row ? 0 : 1; half < 2; half++) {
            instant now = {own,
                           earlier,
                           own->first_node + earlier,
                           node_offset(own, earlier),
                           half ? step->h : step->h / 2,
                           step->h,
                           stretch};
            sf_lookup *lookup = &lookups[(2 * (size_t)row + half) * taps];
            if (is_instant)
                *lookup = (sf_lookup){.self = tap->distributed && !tap->density ? tap->length : 1};
            else if (tap->distributed)
                read_integral(t, &now, index, is_short ? near[0] : 0, lookup);
            else if (home) read_short_delay(t, &now, home, tap->length, lookup);
            else read_history(t, &now, index, lookup);
        }
        poll_now_and_then(t);
    }
}

void sf_tables_add(sf_tables *t, sf_segment *segment, size_t stretch)
{
    const sf_source *own = &t->sources.items[t->sources.count - 1];
    bool opens = segment->steps == 0;
    size_t rows = (size_t)own->steps + opens, lookups = 2 * rows * (size_t)t->mesh->tap_count;
    if (opens) segment->row = t->steps.count;
    sf_step *steps = SF_EXTEND(&t->budget, t->steps, rows);
    if (lookups) (void)SF_EXTEND(&t->budget, t->lookups, lookups);
    if (t->budget.status) return;
    if (opens) *steps++ = (sf_step){.passes = 1};
    for (int32_t j = 0; j < own->steps; j++) {
        double start = node_offset(own, j), h = node_offset(own, j + 1) - start;
        steps[j] = (sf_step){segment->length + start, h, h / 2,
                             h * (1.0 / 6),           1, j ? SF_SMOOTH : own->order};
    }
    for (int32_t tap = 0; tap < t->mesh->tap_count; tap++) add_tap(t, segment, stretch, tap);
}
