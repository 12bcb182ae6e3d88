#include "padded.h"

#include <math.h>

enum { WINDOWS_PER_POLL = 1 << 16, STEPS_AT_A_TIME = 64 };

/* A party's stretches in one window, and how much later it is than the first that has them. */
typedef struct {
    const sf_stretch *first, *end;
    double shift;
} own_window;

/* The first stretch that belongs to a window after w, or else the end. */
static const sf_stretch *first_after(const sf_party *party, int32_t w)
{
    const sf_stretch *low = party->stretches;
    for (size_t count = party->stretch_count; count;) {
        const size_t half = count / 2;
        if (low[half].window <= w) low += half + 1, count -= half + 1;
        else count = half;
    }
    return low;
}

static own_window window_of(const sf_party *party, int32_t w)
{
    const sf_stretch *end = first_after(party, w), *first = end - 1;
    while (first > party->stretches && first[-1].window == first->window) first--;
    return (own_window){first, end, (w - first->window) * party->window_length};
}

/* Whether the party's own plan restarts here, though the padded one does not. */
static bool restarts_alone(own_window own, const sf_stretch *stretch)
{
    return stretch > own.first && stretch->order <= SF_KINK;
}

/* With those of its restart. */
static int32_t steps_for(const sf_plan *plan, own_window own, const sf_stretch *stretch)
{
    return plan->split * (stretch->steps + restarts_alone(own, stretch));
}

/* In the party's own plan, of the segment that this stretch opens. */
static int32_t steps_in_own_segment(const sf_stretch *stretch, const sf_stretch *end)
{
    int32_t steps = stretch->steps;
    while (++stretch < end && stretch->order > SF_KINK) steps += stretch->steps;
    return steps;
}

/* Steps `first` up to `end` have no length. Returns `end`. */
static int32_t stand_still(sf_own_steps steps, int32_t first, int32_t end, int32_t count)
{
    for (ptrdiff_t j = first > 0 ? first : 0; j < end && j < count; j++)
        steps.times[(j + 1) * steps.stride] = steps.times[j * steps.stride];
    return end;
}

/* The nodes up to `last` of a stretch whose `count` steps begin with step `first`. */
static void list_nodes(sf_own_steps steps, const sf_stretch *stretch, double start, int32_t first,
                       int32_t count, int32_t last)
{
    const int32_t end = first + count;
    if (end <= last) steps.times[(end > 0 ? end : 0) * steps.stride] = start + stretch->length;
    if (end <= 0) return;
    const double inverse = 1.0 / count, mean = stretch->length * inverse;
    const double slant = stretch->slant, growth = slant * inverse;
    for (int32_t j = first > 0 ? first + 1 : 0; j < end && j <= last; j++)
        steps.times[j * steps.stride] = start + sf_node_offset(mean, slant, growth, j - first);
    if (first >= 0 && first < last && stretch->order != SF_SMOOTH)
        steps.follows_break[first * steps.stride] = 1;
}

/* For a segment of the party's own plan, which has the steps from `first` up to `end`. */
static void weigh_roughness(sf_own_steps steps, int32_t first, int32_t end, int32_t count,
                            double weight)
{
    if (first >= 0 && first < count) steps.roughness_weights[first * steps.stride] = weight;
    const int32_t from = first > 0 ? first : 0;
    for (int32_t j = from + (end - 1 - from) % SF_ROUGHNESS_STRIDE;
         from < end && j < end && j < count; j += SF_ROUGHNESS_STRIDE)
        steps.roughness_weights[j * steps.stride] = weight;
}

uint64_t sf_list_own_steps(const sf_plan *plan, const sf_party *party, sf_step_range range,
                           sf_own_steps steps)
{
    const own_window own = window_of(party, range.window);
    const int32_t split = plan->split, count = range.count;
    /* The roughness is read against the plan's step. */
    const double ratio =
        own.first->window_step / (split * plan->windows[range.window].longest_step);
    uint64_t events = 0;
    int32_t j = -range.first;
    for (const sf_stretch *stretch = own.first; stretch < own.end && j < count; stretch++) {
        if (stretch->is_event && j >= 0)
            steps.events[j * steps.stride] = stretch, events |= UINT64_C(1) << j;
        if (restarts_alone(own, stretch)) j = stand_still(steps, j, j + split, count);
        if (stretch == own.first || restarts_alone(own, stretch))
            weigh_roughness(steps, j, j + split * steps_in_own_segment(stretch, own.end), count,
                            ratio * ratio);
        list_nodes(steps, stretch, stretch->start + own.shift, j, split * stretch->steps, count);
        j += split * stretch->steps;
    }
    stand_still(steps, j, count, count);
    return events;
}

/* ---- The history ---- */

/* Until a tap's last step in the history. A lane may have left it sooner. */
static void list_tap_samples(const sf_plan *plan, const sf_party *party, int32_t tap, double *times,
                             int8_t *sides)
{
    const double start = plan->windows[0].start, delay = party->delays[tap];
    double nodes[STEPS_AT_A_TIME + 1], unused[STEPS_AT_A_TIME];
    const sf_stretch *events[STEPS_AT_A_TIME];
    const sf_own_steps steps = {nodes, unused, unused, events, 1};
    sf_step_range range = {0};
    for (size_t left = plan->history_reads[tap].nodes; left;) {
        const int32_t rest =
            plan->segments[plan->windows[range.window].first_segment].steps - range.first;
        range.count = rest < STEPS_AT_A_TIME ? rest : STEPS_AT_A_TIME;
        sf_list_own_steps(plan, party, range, steps);
        /* A window's restart comes first, as a step of no length. */
        for (int32_t j = range.first ? 0 : -1; j < range.count && left; j++, left--) {
            const double from = nodes[j < 0 ? 0 : j], to = nodes[j + 1];
            *times++ = fmin(0.5 * (from + to) - delay, start), *times++ = fmin(to - delay, start);
            sides[0] = sides[1] = from < to ? -1 : 1, sides += 2;
        }
        range.first += range.count;
        if (range.count == rest) range.first = 0, range.window++;
    }
}

void sf_list_own_samples(const sf_plan *plan, const sf_party *party, double *times, int8_t *sides)
{
    if (plan->has_constant_past && plan->sample_count) *times = plan->windows[0].start, *sides = -1;
    for (int32_t tap = 0; tap < plan->taps && !plan->has_constant_past; tap++) {
        const size_t first = plan->history_reads[tap].first_sample;
        list_tap_samples(plan, party, tap, times + first, sides + first);
    }
}

/* The number of nodes up to the end of the last stretch on which the party reads the history. */
static size_t nodes_in_history(const sf_plan *plan, const sf_party *party, double delay)
{
    const double end = plan->windows[0].start + delay;
    size_t nodes = 0;
    for (int32_t w = 0; w < plan->window_count; w++) {
        const own_window own = window_of(party, w);
        size_t node = plan->windows[w].first_row + 1;
        for (const sf_stretch *stretch = own.first; stretch < own.end; stretch++) {
            if (stretch->start + own.shift + stretch->length / 2 >= end) return nodes;
            nodes = node += (size_t)steps_for(plan, own, stretch);
        }
    }
    return plan->rows;
}

static void plan_history(sf_plan *plan, const sf_party *parties, int64_t party_count)
{
    size_t latest = 0;
    for (int32_t tap = 0; tap < plan->taps; tap++) {
        sf_history_reads *reads = &plan->history_reads[tap];
        for (const sf_party *party = parties; party < parties + party_count; party++) {
            const size_t nodes = nodes_in_history(plan, party, party->delays[tap]);
            if (nodes > reads->nodes) reads->nodes = nodes;
        }
        reads->first_sample = plan->sample_count;
        plan->sample_count = plan->has_constant_past ? 1 : plan->sample_count + 2 * reads->nodes;
        if (reads->nodes > latest) latest = reads->nodes;
    }
    plan->deepest = (int32_t)(latest + plan->sample_count);
    plan->late_depth = plan->windows[plan->repeat_from].first_row <= latest ? plan->deepest : 0;
}

/* ---- The plan ---- */

/* The steps of the party that has the most. The window also takes the earliest of their starts. */
static int32_t fit_window(sf_plan *plan, int32_t w, const sf_party *parties, int64_t party_count)
{
    int32_t most = 0;
    for (const sf_party *party = parties; party < parties + party_count; party++) {
        const own_window own = window_of(party, w);
        int32_t steps = 0;
        for (const sf_stretch *stretch = own.first; stretch < own.end; stretch++)
            steps += steps_for(plan, own, stretch);
        if (steps > most) most = steps;
        plan->windows[w].start = fmin(own.first->start + own.shift, plan->windows[w].start);
    }
    return most;
}

/* Replace the outline's segments. A window shares the last one's if it does so for every party. */
static void lay_segments(sf_plan *plan, const sf_party *parties, int64_t party_count, sf_poll poll,
                         sf_budget *budget)
{
    for (const sf_party *party = parties; party < parties + party_count; party++)
        for (size_t i = 0; i < party->stretch_count; i++)
            plan->windows[party->stretches[i].window].segments = 0;
    SF_LIST(sf_segment) segments = {0};
    plan->rows = 0, plan->step_count = 0;
    int64_t unpolled = 0;
    for (int32_t w = 0; w < plan->window_count && !budget->status; w++) {
        sf_window *window = &plan->windows[w];
        if (!window->segments) {
            sf_segment *fresh = SF_EXTEND(budget, segments, 1);
            if (!fresh) break;
            *fresh =
                (sf_segment){.steps = fit_window(plan, w, parties, party_count), .order = SF_JUMP};
            if (w < plan->whole_windows) plan->repeat_from = w;
            unpolled += party_count;
        }
        const int32_t steps = segments.items[segments.count - 1].steps;
        window->first_segment = (int32_t)segments.count - 1, window->segments = 1;
        window->first_row = plan->rows;
        plan->step_count += steps, plan->rows += 1 + (size_t)steps;
        if (unpolled < WINDOWS_PER_POLL) continue;
        unpolled = 0;
        if (poll.interrupted(poll.context)) budget->status = SF_INTERRUPTED;
    }
    free(plan->segments);
    plan->segments = segments.items, plan->node_count = (int64_t)plan->rows;
}

sf_status sf_plan_pad(const sf_mesh *mesh, const sf_party *parties, int64_t party_count,
                      sf_poll poll, sf_plan **result)
{
    sf_budget budget = {.limit = mesh->max_bytes, .status = sf_plan_outline(mesh, result)};
    sf_plan *plan = *result;
    if (!plan) return budget.status;
    plan->history_reads = calloc((size_t)plan->taps + 1, sizeof *plan->history_reads);
    if (!plan->history_reads) budget.status = SF_NO_MEMORY;
    else lay_segments(plan, parties, party_count, poll, &budget);
    if (!budget.status && plan->step_count > mesh->max_steps) budget.status = SF_TOO_MANY_STEPS;
    if (budget.status) {
        sf_plan_free(plan);
        *result = NULL;
        return budget.status;
    }
    plan_history(plan, parties, party_count);
    /* A member has settled once all the windows that its delays reach have. */
    const int32_t last = plan->repeat_from;
    const int32_t reached = (int32_t)fmax(last + 1 - sf_windows_reached(plan), 0);
    if (last + 1 < plan->window_count)
        plan->steady_depth =
            (int32_t)(plan->windows[last + 1].first_row - plan->windows[reached].first_row);
    return SF_OK;
}
