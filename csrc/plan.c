/* Lay windows, segments and steps over the breaking points. */
#include <math.h>

#include "lookups.h"

/* A length that is rounded up to so many bits grows by 4% on average. */
enum { LENGTH_BITS = 3 };

/* The breaks of one window, from the one that opens it to the one before the next window's. */
typedef struct {
    const sf_break *points;
    int32_t count;
    double length;
} pattern;

/* What a window asks of its steps: see sf_mesh. */
typedef struct {
    double step, slant;
} spacing;

typedef struct {
    sf_plan *plan;
    sf_breaks breaks;
    sf_tables tables;
    SF_LIST(sf_window) windows;
    SF_LIST(sf_segment) segments;
    SF_LIST(sf_stretch) stretches;
    bool is_outline;
    pattern last_pattern; /* of the last window that was built, and its spacing */
    spacing last_spacing;
    int32_t zone;
    int32_t sourced;     /* windows before this one are in tables.sources, or out of reach */
    int64_t source_node; /* the last ring node of those; the start is node 0 */
} builder;

/* The next number above a positive one that has only so many bits after its first. */
static double rounded_up(double value, int kept_bits)
{
    union {
        double value;
        uint64_t bits;
    } number = {value};
    number.bits = (number.bits | ((UINT64_C(1) << (52 - kept_bits)) - 1)) + 1;
    return number.value;
}

static double stretch_length(pattern p, int32_t i)
{
    double offset = p.points[i].time - p.points[0].time;
    return i + 1 < p.count ? p.points[i + 1].time - p.points[i].time : p.length - offset;
}

/* By how much the slant has stretched a step, at this offset into a window. */
static double slanted(const builder *b, double slant, double offset)
{
    return sqrt((1 - slant) * (1 - slant) + 4 * slant * offset / b->plan->window_length);
}

/* Stretch i's part of the window's spacing. */
static spacing spacing_of(const builder *b, pattern p, int32_t i, spacing asked)
{
    if (asked.slant == 0) return asked;
    const double offset = p.points[i].time - p.points[0].time;
    const double first = slanted(b, asked.slant, offset);
    const double last = slanted(b, asked.slant, offset + stretch_length(p, i));
    return (spacing){asked.step * (first + last) / 2, (last - first) / (last + first)};
}

static double steps_over(const builder *b, pattern p, int32_t i, spacing asked)
{
    /* A length that rounding has put just over a whole number of steps gets no extra one. */
    double length = (stretch_length(p, i) - b->plan->resolution) * (1 - 1e-12);
    if (asked.slant != 0) length *= asked.step / spacing_of(b, p, i, asked).step;
    if (b->tables.mesh->rounds_lengths && length > 0) length = rounded_up(length, LENGTH_BITS);
    const double steps = ceil(length / asked.step);
    return (steps > 1 ? steps : 1) * (b->tables.graded ? 2 : 1) * b->tables.mesh->split;
}

/* The shortest step of the zones under a window; its own zone is the one at its middle. */
static spacing spacing_for(builder *b, sf_window *window, double length)
{
    const sf_mesh *mesh = b->tables.mesh;
    double margin = 1e-6 * length, end = window->start + length;
    while (b->zone + 1 < mesh->zone_count && mesh->zone_ends[b->zone] <= window->start + margin)
        b->zone++;
    double step = mesh->zone_steps[window->zone = b->zone];
    for (int32_t z = b->zone; z + 1 < mesh->zone_count && mesh->zone_ends[z] < end - margin; z++) {
        step = fmin(step, mesh->zone_steps[z + 1]);
        if (mesh->zone_ends[z] < end - length / 2) window->zone = z + 1;
    }
    return (spacing){step, mesh->zone_slants ? mesh->zone_slants[window->zone] : 0};
}

/* The stretch that follows break i of a window that starts at `start`. */
static const sf_source *add_source(builder *b, double start, pattern p, int32_t i, spacing asked)
{
    sf_tables *tables = &b->tables;
    const spacing own = spacing_of(b, p, i, asked);
    double length = stretch_length(p, i), steps = steps_over(b, p, i, asked);
    /* Say at once what would take seconds to find out: a step weighs every node that it spans. */
    double weights = 4 * steps * steps * tables->longest_integral / fmax(length, own.step);
    if (steps > (double)tables->mesh->max_steps) tables->budget.status = SF_TOO_MANY_STEPS;
    else if (weights * sizeof(double) > (double)tables->budget.limit)
        tables->budget.status = SF_PLAN_TOO_LARGE;
    sf_source *source = SF_EXTEND(&tables->budget, tables->sources, 1);
    if (!source) return NULL;
    int64_t first_node = b->source_node + (p.points[i].order <= SF_KINK);
    const double slant = tables->graded ? 1 : own.slant;
    *source = (sf_source){.window_start = start,
                          .offset = p.points[i].time - p.points[0].time,
                          .length = length,
                          .mean_step = length / steps,
                          .steps_per_time = steps / length,
                          .slant = slant,
                          .growth = slant / steps,
                          .first_node = first_node,
                          .steps = (int32_t)steps,
                          .order = p.points[i].order};
    b->source_node = first_node + source->steps;
    return source;
}

/* Shared windows leave no sources, so list those that the next window can reach. Look-ups count
 * back from the present, so the nodes of the others need no numbers. */
static void catch_up(builder *b, double start)
{
    int32_t count = (int32_t)b->windows.count, first = count;
    double reach = b->plan->longest_delay + b->plan->resolution;
    while (first > b->sourced && (first == count || b->windows.items[first].start >= start - reach))
        first--;
    if (first > b->sourced) b->tables.sources.count = 0;
    for (; first < count; first++)
        for (int32_t i = 0; i < b->last_pattern.count; i++)
            add_source(b, b->windows.items[first].start, b->last_pattern, i, b->last_spacing);
    b->sourced = count + 1;
}

static void build_window(builder *b, sf_window *window, pattern p, spacing asked)
{
    sf_tables *tables = &b->tables;
    if (!b->is_outline) catch_up(b, window->start);
    b->last_pattern = p, b->last_spacing = asked;
    window->first_segment = (int32_t)b->segments.count;
    tables->deepest = 0;
    sf_segment *segment = NULL;
    for (int32_t i = 0; i < p.count; i++) {
        const sf_source *source = add_source(b, window->start, p, i, asked);
        if (source && (!i || source->order <= SF_KINK)) {
            segment = SF_EXTEND(&tables->budget, b->segments, 1);
            if (segment)
                *segment = (sf_segment){source->offset, .first_stretch = b->stretches.count,
                                        .pulses = p.points[i].pulses, .order = source->order};
            window->segments++;
        }
        sf_stretch *stretch = SF_EXTEND(&tables->budget, b->stretches, 1);
        if (!source || !segment || !stretch) return;
        *stretch = (sf_stretch){.start = window->start + source->offset,
                                .length = source->length,
                                .slant = source->slant,
                                .window = (int32_t)b->windows.count,
                                .steps = source->steps,
                                .pulses = p.points[i].pulses,
                                .order = source->order,
                                .is_event = !i || p.points[i].rank == SF_EVENT};
        if (!b->is_outline) sf_tables_add(tables, segment, b->stretches.count - 1);
        segment->steps += source->steps, segment->length += source->length;
        double unslanted = source->mean_step * (asked.step / spacing_of(b, p, i, asked).step);
        window->longest_step = fmax(window->longest_step, unslanted);
    }
    for (size_t i = b->stretches.count - (size_t)p.count; i < b->stretches.count; i++)
        b->stretches.items[i].window_step = window->longest_step;
    if (tables->deepest > b->plan->deepest) b->plan->deepest = tables->deepest;
}

static bool has_same_steps(const builder *b, pattern p, spacing asked)
{
    if (asked.slant != b->last_spacing.slant) return false;
    for (int32_t i = 0; i < p.count && asked.step != b->last_spacing.step; i++)
        if (steps_over(b, p, i, asked) != steps_over(b, p, i, b->last_spacing)) return false;
    return true;
}

static pattern pattern_at(const builder *b, const sf_break *first)
{
    const sf_break *end = b->breaks.points.items + b->breaks.points.count, *next = first + 1;
    while (next < end && !next->opens_window) next++;
    return (pattern){first, (int32_t)(next - first),
                     next < end ? next->time - first->time : INFINITY};
}

/* Cut the last window at the end of the run, and note the pulses that are due just then. */
static pattern cut_short(sf_plan *plan, pattern p, double length)
{
    while (p.count > 1 &&
           p.points[p.count - 1].time - p.points[0].time >= length - plan->resolution) {
        p.count--;
        if (p.points[p.count].time - p.points[0].time <= length + plan->resolution)
            plan->final_pulses = p.points[p.count].pulses;
    }
    p.length = length;
    return p;
}

static void lay_windows(builder *b)
{
    sf_plan *plan = b->plan;
    sf_budget *budget = &b->tables.budget;
    const int32_t parts = plan->parts = b->breaks.parts;
    const sf_windows *windows = &b->breaks.windows;
    double length = plan->window_length = windows->length, reach = sf_windows_reached(plan);
    pattern p = pattern_at(b, b->breaks.points.items);
    double start = p.points[0].time, index = 0;
    int64_t steps = 0, nodes = 0;
    int32_t alike = 0; /* steady windows in a row, up to the last one, that have the same steps */
    for (bool steady = false, done = false; !done && !budget->status;) {
        double left = plan->end - start;
        bool whole = left >= p.length - plan->resolution;
        done = left <= p.length + plan->resolution;
        if (!whole) p = cut_short(plan, p, left);
        else if (done) plan->final_pulses = p.points[p.count].pulses;
        if (!steady && start > b->breaks.steady_from && whole) {
            steady = true;
            index = round(sf_edges_until(windows, start));
            p.length = length;
        }
        sf_window window = {.start = start, .period = plan->whole_periods};
        const spacing asked = spacing_for(b, &window, p.length);
        if (!whole || (alike && !has_same_steps(b, p, asked))) alike = 0;
        if (alike > reach) {
            const sf_window *last = &b->windows.items[b->windows.count - 1];
            window.longest_step = last->longest_step;
            window.first_segment = last->first_segment, window.segments = last->segments;
        } else {
            build_window(b, &window, p, asked);
            if (budget->status) return;
            steps = nodes = 0;
            for (int32_t i = 0; i < window.segments; i++) {
                const sf_segment *segment = &b->segments.items[window.first_segment + i];
                steps += segment->steps;
                nodes += segment->steps + sf_restarts(segment);
            }
            if (whole)
                plan->repeat_from = (int32_t)b->windows.count,
                plan->steady_depth = b->tables.deepest;
            plan->late_depth = (int32_t)fmax(plan->steady_depth, b->tables.deepest);
        }
        alike += steady;
        window.first_row = plan->rows, plan->rows += (size_t)(steps + window.segments);
        plan->whole_windows += whole;
        plan->whole_periods +=
            whole &&
            (parts == 1 || fmod(round(sf_edges_until(windows, start + p.length)), parts) == 0);
        plan->node_count += nodes;
        if ((plan->step_count += steps) > b->tables.mesh->max_steps)
            budget->status = SF_TOO_MANY_STEPS;
        sf_window *slot = SF_EXTEND(budget, b->windows, 1);
        if (slot) *slot = window;
        if (steady) start = sf_edge(windows, ++index);
        else if (!done) p = pattern_at(b, p.points + p.count), start = p.points[0].time;
    }
}

static sf_status make(const sf_mesh *mesh, sf_poll poll, bool is_outline, sf_plan **result)
{
    sf_plan *plan = *result = calloc(1, sizeof *plan);
    if (!plan) return SF_NO_MEMORY;
    plan->end = mesh->end;
    plan->resolution = sf_resolution_of(mesh);
    plan->taps = mesh->tap_count;
    plan->has_constant_past = mesh->has_constant_past;
    plan->zones = mesh->zone_count, plan->split = mesh->split;
    for (int32_t t = 0; t < mesh->tap_count; t++)
        plan->longest_delay = fmax(plan->longest_delay, mesh->taps[t].length);

    builder b = {plan, .is_outline = is_outline, .source_node = -1};
    sf_tables *tables = &b.tables;
    *tables = (sf_tables){mesh, poll, {.limit = mesh->max_bytes}, .resolution = plan->resolution};
    sf_find_breaks(mesh, &tables->budget, &b.breaks);
    if (!tables->budget.status && !is_outline) sf_tables_begin(tables);
    if (!tables->budget.status) lay_windows(&b);

    plan->shortness = tables->shortness;
    plan->periodic = b.breaks.windows.is_periodic && b.breaks.parts == 1;
    plan->follows_period = b.breaks.windows.follows_period;
    plan->last_event = b.breaks.windows.last_event;
    plan->season = b.breaks.windows.season;
    plan->window_count = (int32_t)b.windows.count;
    plan->windows = b.windows.items;
    plan->segments = b.segments.items;
    plan->steps = tables->steps.items;
    plan->lookups = tables->lookups.items;
    plan->weights = tables->weights.items;
    plan->stretches = b.stretches.items, plan->stretch_count = b.stretches.count;
    plan->samples = tables->samples.items, plan->sample_count = tables->samples.count;
    plan->bytes = tables->budget.used;
    free(b.breaks.points.items);
    free(tables->sources.items);
    free(tables->panel_ages.items);
    if (tables->budget.status) {
        sf_plan_free(plan);
        *result = NULL;
    }
    return tables->budget.status;
}

sf_status sf_plan_make(const sf_mesh *mesh, sf_poll poll, sf_plan **plan)
{
    return make(mesh, poll, false, plan);
}

sf_status sf_plan_outline(const sf_mesh *mesh, sf_plan **plan)
{
    return make(mesh, (sf_poll){0}, true, plan);
}

double sf_windows_reached(const sf_plan *plan)
{
    return ceil(plan->longest_delay / plan->window_length - 1e-9);
}

void sf_plan_free(sf_plan *plan)
{
    if (!plan) return;
    free(plan->windows);
    free(plan->segments);
    free(plan->steps);
    free(plan->lookups);
    free(plan->weights);
    free(plan->stretches);
    free(plan->samples);
    free(plan->history_reads);
    free(plan);
}

void sf_plan_locate(const sf_plan *plan, const double *times, int64_t count, sf_place *places)
{
    int32_t w = 0, i = 0;
    for (int64_t o = 0; o < count; o++) {
        /* A time within rounding of a break belongs to the step that ends there. */
        double early = times[o] - plan->resolution;
        while (w + 1 < plan->window_count && plan->windows[w + 1].start < early) w++, i = 0;
        const sf_window *window = &plan->windows[w];
        const sf_segment *segments = plan->segments + window->first_segment;
        while (i + 1 < window->segments && window->start + segments[i + 1].offset < early) i++;
        double offset = times[o] - window->start - segments[i].offset;
        const sf_step *steps = plan->steps + segments[i].row + 1;
        const int32_t index = sf_step_holding(steps, segments[i].steps, offset);
        bool at_end =
            offset >= segments[i].length - plan->resolution && index + 1 == segments[i].steps;
        places[o] = (sf_place){w, i, index, at_end, {0}};
        sf_hermite(at_end ? 1 : (offset - steps[index].offset) / steps[index].h, steps[index].h,
                   places[o].weights);
    }
}
