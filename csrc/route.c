/* Make the plans for some timings, and find those that can share one. */
#include "route.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "windows.h"

enum {
    /* A timing with this many members fills blocks by itself, and unpaced lanes are quicker. */
    MANY_MEMBERS = 64,
    /* Fewer timings than this would leave a wide block too empty. */
    FEWEST_SHARING = 3,
    /* What a sample of the past takes, with its weights. */
    BYTES_IN_A_SAMPLE = 64,
    /* The more timings are looked at together, the more of them find company. */
    ROOM_FOR_SHARING = 4,
    BUCKETS = 1021, /* a prime */
    LONGEST_STRIDE = 64,
    TIMINGS_PER_POLL = 256
};
/* Delays and periods that share a plan agree in so many bits after the first, so that the plan's
 * own will do for the rules of thumb in settling, watching and judging. */
enum { LIKE_BITS = 4 };
/* In resolutions. Paced lanes subtract delays from times, which would lose a shorter one. */
static const double SHORTEST_PACED_DELAY = 1e6;

/* A shape that some timings have. The leader has the most steps in the last stretch. */
typedef struct {
    size_t first_word, words;
    int64_t next, count, leader; /* `next` is the bucket's next shape, or -1 */
    int32_t last_steps;
    sf_party *filled;
} shape;

/* What the outline of one timing showed. */
typedef struct {
    int64_t shape; /* -1 if it cannot share */
    size_t clock, clock_size;
    int64_t samples, plan_bytes;
} finding;

typedef struct {
    const sf_request *request;
    sf_route *route;
    sf_budget budget;
    int64_t room; /* in bytes */
    sf_timed_mesh timed;
    SF_LIST(uint32_t) words;
    SF_LIST(shape) shapes;
    finding *findings;
    int64_t buckets[BUCKETS]; /* one more than the first shape */
} router;

static const sf_mesh *mesh_of(router *r, int64_t timing, int32_t split)
{
    sf_set_timing(&r->timed, r->request->timings, timing);
    r->timed.mesh.split = split;
    return &r->timed.mesh;
}

static void add_word(router *r, int64_t value)
{
    uint32_t *word = SF_EXTEND(&r->budget, r->words, 1);
    if (word) *word = (uint32_t)value;
}

/* Its exponent and leading bits. */
static int64_t size_class(double value)
{
    int64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits >> (52 - LIKE_BITS);
}

/* Appends the shape to the words, and the number of samples that the past would need to `samples`.
 * Returns false if a step would read its own result. */
static bool describe(router *r, const sf_plan *outline, int64_t *samples)
{
    const sf_mesh *mesh = &r->timed.mesh;
    const bool is_cut_short = outline->whole_windows < outline->window_count;
    const double half = (mesh->start + mesh->end) / 2;
    const int64_t facts[] = {outline->window_count,
                             outline->whole_windows,
                             outline->whole_periods,
                             outline->periodic,
                             outline->follows_period,
                             (outline->last_event > half) + (outline->last_event > mesh->end),
                             (int64_t)fmin(sf_windows_reached(outline), INT32_MAX),
                             size_class(outline->window_length)};
    for (size_t i = 0; i < sizeof facts / sizeof *facts; i++) add_word(r, facts[i]);
    for (int32_t t = 0; t < mesh->tap_count; t++) {
        if (mesh->taps[t].length < SHORTEST_PACED_DELAY * outline->resolution) return false;
        add_word(r, size_class(mesh->taps[t].length));
    }
    for (size_t i = 0; i < outline->stretch_count; i++) {
        const sf_stretch *stretch = &outline->stretches[i];
        int64_t reading_history = 0;
        for (int32_t t = 0; t < mesh->tap_count; t++) {
            double delay = mesh->taps[t].length;
            if (stretch->start - mesh->start + stretch->length / 2 < delay)
                reading_history |= INT64_C(1) << t, *samples += 2 * stretch->steps + 1;
            else if (delay < stretch->longest_step - outline->resolution) return false;
        }
        add_word(r, is_cut_short && i + 1 == outline->stretch_count ? 0 : stretch->steps);
        add_word(r, stretch->window), add_word(r, stretch->order);
        add_word(r, stretch->pulses), add_word(r, reading_history);
    }
    return true;
}

/* The shape of the words from `first` on. They are kept only if it is new. */
static int64_t find_shape(router *r, size_t first)
{
    const uint32_t *words = r->words.items + first;
    size_t count = r->words.count - first, hash = 0;
    for (size_t i = 0; i < count; i++) hash = 31 * hash + words[i];
    int64_t *bucket = &r->buckets[hash % BUCKETS];
    for (int64_t i = *bucket - 1; i >= 0; i = r->shapes.items[i].next) {
        const shape *known = &r->shapes.items[i];
        if (known->words != count) continue;
        if (memcmp(r->words.items + known->first_word, words, count * sizeof *words)) continue;
        r->words.count = first;
        return i;
    }
    shape *fresh = SF_EXTEND(&r->budget, r->shapes, 1);
    if (!fresh) return -1;
    *fresh = (shape){.first_word = first, .words = count, .next = *bucket - 1};
    *bucket = (int64_t)r->shapes.count;
    return *bucket - 1;
}

static void keep_clock(router *r, const sf_plan *outline)
{
    double *clock = SF_EXTEND(&r->budget, r->route->clocks, sf_clock_size(outline));
    if (!clock) return;
    clock[0] = outline->window_length;
    for (int32_t t = 0; t < outline->taps; t++) clock[sf_clock_delay(t)] = r->timed.taps[t].length;
    for (size_t i = 0; i < outline->stretch_count; i++) {
        clock[sf_clock_start(outline, i)] = outline->stretches[i].start;
        clock[sf_clock_start(outline, i) + 1] = outline->stretches[i].length;
    }
}

/* About what the tables of the outline's plan would take. */
static int64_t plan_bytes(const sf_plan *outline)
{
    size_t lookup = sizeof(sf_lookup) + 4 * sizeof(double), steps = 0;
    for (size_t i = 0; i < outline->stretch_count; i++)
        steps += (size_t)outline->stretches[i].steps;
    return (int64_t)(steps * (sizeof(sf_step) + 2 * (size_t)outline->taps * lookup) +
                     (size_t)outline->window_count * sizeof(sf_window));
}

/* Count a timing in its shape, and what it will take against the room. */
static void admit(router *r, int64_t index, finding found)
{
    r->findings[index] = found;
    int64_t bytes = found.plan_bytes;
    if (found.shape >= 0) {
        /* Each of a shape's first few may yet need a plan of its own. */
        if (++r->shapes.items[found.shape].count >= FEWEST_SHARING) bytes = 0;
        bytes += (int64_t)(found.clock_size * sizeof(double));
        if (!r->timed.mesh.has_constant_past) bytes += found.samples * BYTES_IN_A_SAMPLE;
    }
    r->room -= r->request->halved ? 3 * bytes : bytes;
}

static bool has_few_members(const router *r, int64_t index)
{
    const int64_t *bounds = r->request->timings->bounds + r->request->first + index;
    return bounds[1] - bounds[0] < MANY_MEMBERS;
}

/* `index` counts from the request's first timing. */
static void examine(router *r, int64_t index)
{
    const int64_t timing = r->request->first + index;
    sf_plan *outline = NULL;
    if (!r->budget.status) r->budget.status = sf_plan_outline(mesh_of(r, timing, 1), &outline);
    if (!outline) return;
    finding found = {-1, r->route->clocks.count, sf_clock_size(outline), 0, plan_bytes(outline)};
    size_t first_word = r->words.count;
    if (has_few_members(r, index) && describe(r, outline, &found.samples) && !r->budget.status)
        found.shape = find_shape(r, first_word);
    else r->words.count = first_word;
    if (found.shape >= 0) {
        shape *same = &r->shapes.items[found.shape];
        int32_t last_steps = outline->stretches[outline->stretch_count - 1].steps;
        if (last_steps > same->last_steps) same->last_steps = last_steps, same->leader = timing;
        keep_clock(r, outline);
    }
    admit(r, index, found);
    sf_plan_free(outline);
}

/* The share of the way from timing `low` to `high` at which all the numbers of `index` lie, or NaN
 * if they are not on that line. */
static double share_between(const router *r, int64_t low, int64_t index, int64_t high)
{
    const sf_timings *all = r->request->timings;
    const struct {
        const double *rows;
        int64_t width;
    } tables[] = {
        {all->delays, r->timed.mesh.tap_count},      {all->intervals, r->timed.mesh.train_count},
        {all->firsts, r->timed.mesh.train_count},    {all->periods, 1},
        {all->switches, r->timed.mesh.switch_count}, {all->calendars, all->calendar_length}};
    double share = NAN;
    for (size_t t = 0; t < sizeof tables / sizeof *tables; t++)
        for (int64_t column = 0, width = tables[t].width; column < width; column++) {
            const double *numbers = tables[t].rows + r->request->first * width + column;
            double from = numbers[low * width], to = numbers[high * width];
            double own = numbers[index * width];
            if (own == from && own == to) continue;
            if (isnan(share)) share = (own - from) / (to - from);
            if (!(fabs(from + share * (to - from) - own) <= 4 * DBL_EPSILON * fabs(own)))
                return NAN;
        }
    return share >= 0 && share <= 1 && !all->has_own_marks ? share : NAN;
}

static double clock_between(const router *r, int64_t low, int64_t high, double share, size_t entry)
{
    const double *clocks = r->route->clocks.items + entry;
    double from = clocks[r->findings[low].clock];
    return from + share * (clocks[r->findings[high].clock] - from);
}

/* Within one shape, a clock is linear in the timing's numbers, unless two like breaks change
 * places. That would show in the middle. */
static bool is_linear(const router *r, int64_t low, int64_t middle, int64_t high)
{
    const finding *own = &r->findings[middle];
    if (own->shape < 0 || r->findings[low].shape != own->shape) return false;
    if (r->findings[high].shape != own->shape) return false;
    const double share = share_between(r, low, middle, high);
    for (size_t entry = 0; entry < own->clock_size; entry++) {
        double time = r->route->clocks.items[own->clock + entry];
        double off = fabs(clock_between(r, low, high, share, entry) - time);
        if (!(off <= sf_resolution_of(&r->timed.mesh) / 4)) return false;
    }
    return true;
}

/* The timings between two that have been examined. Where one parameter varies, they come sorted,
 * and most need no outline of their own. */
static void examine_between(router *r, int64_t low, int64_t high)
{
    const int64_t middle = (low + high) / 2;
    if (middle == low) return;
    examine(r, middle);
    if (r->budget.status) return;
    if (!is_linear(r, low, middle, high)) {
        examine_between(r, low, middle);
        examine_between(r, middle, high);
        return;
    }
    for (int64_t index = low + 1; index < high && !r->budget.status; index++) {
        if (index == middle) continue;
        const double share = share_between(r, low, index, high);
        if (isnan(share) || !has_few_members(r, index)) {
            examine(r, index);
            continue;
        }
        finding found = r->findings[middle];
        found.clock = r->route->clocks.count;
        double *clock = SF_EXTEND(&r->budget, r->route->clocks, found.clock_size);
        for (size_t entry = 0; clock && entry < found.clock_size; entry++)
            clock[entry] = clock_between(r, low, high, share, entry);
        admit(r, index, found);
    }
}

/* A lane may look further back than the plan does, but not past the windows that a delay spans.
 * This bounds how far, in windows from `first` on. */
static int32_t paced_depth(const sf_plan *plan, int32_t first)
{
    const double reach = sf_windows_reached(plan);
    size_t most = 0;
    for (int32_t w = (int32_t)fmax(first - reach, 0); w < plan->window_count; w++) {
        size_t next = w + 1 < plan->window_count ? plan->windows[w + 1].first_row : plan->rows;
        if (next - plan->windows[w].first_row > most) most = next - plan->windows[w].first_row;
    }
    return (int32_t)fmin((reach + 1) * (double)most, (double)plan->rows) + 2;
}

static void deepen_for_pacing(sf_plan *plan)
{
    if (!plan->taps) return;
    plan->deepest = (int32_t)fmax(paced_depth(plan, 0), plan->deepest);
    plan->late_depth = (int32_t)fmax(paced_depth(plan, plan->repeat_from), plan->late_depth);
}

static void add_cohort(router *r, int64_t leader, sf_party *parties, int64_t party_count)
{
    const sf_request *request = r->request;
    sf_cohort *cohort = SF_EXTEND(&r->budget, r->route->cohorts, 1);
    if (!cohort) return;
    *cohort = (sf_cohort){.parties = parties, .party_count = party_count};
    sf_plan **plans[] = {&cohort->plan, &cohort->twin};
    for (int i = 0; i <= request->halved && !r->budget.status; i++) {
        int32_t split = request->halved && !i ? 2 : 1;
        r->budget.status = sf_plan_make(mesh_of(r, leader, split), request->poll, plans[i]);
        if (!r->budget.status && party_count > 1) deepen_for_pacing(*plans[i]);
    }
    if (r->budget.status) return;
    sf_route_facts *facts = &r->route->facts;
    if (cohort->plan->step_count > facts->steps) facts->steps = cohort->plan->step_count;
    if (cohort->plan->node_count > facts->nodes) facts->nodes = cohort->plan->node_count;
}

/* Timings from the request's first on, each with a plan of its own, for as long as there is room.
 */
static void plan_apart(router *r, int64_t count)
{
    for (sf_route *route = r->route; route->facts.timings < count && r->room > 0;) {
        sf_party *party = &route->parties[route->facts.timings];
        party->timing = r->request->first + route->facts.timings++;
        add_cohort(r, party->timing, party, 1);
        if (r->budget.status) return;
        r->room -= route->cohorts.items[route->cohorts.count - 1].plan->bytes;
    }
}

static void plan_together(router *r, int64_t count)
{
    sf_route *route = r->route;
    const sf_poll poll = r->request->poll;
    r->room *= ROOM_FOR_SHARING;
    r->findings = calloc((size_t)count, sizeof *r->findings);
    if (!r->findings) r->budget.status = SF_NO_MEMORY;
    examine(r, 0);
    int64_t last = 0;
    for (int64_t asked = 0; last + 1 < count && r->room > 0 && !r->budget.status;) {
        /* Even if none of them can share, they must not overrun the room by much. */
        int64_t stride = 1 + r->room / r->findings[last].plan_bytes;
        int64_t next = last + (stride < LONGEST_STRIDE ? stride : LONGEST_STRIDE);
        if (next >= count) next = count - 1;
        examine(r, next);
        examine_between(r, last, next);
        last = next;
        if (last < asked + TIMINGS_PER_POLL || r->budget.status) continue;
        asked = last;
        if (poll.interrupted(poll.context)) r->budget.status = SF_INTERRUPTED;
    }
    route->facts.timings = last + 1;
    sf_party *free_place = route->parties;
    for (int64_t i = 0; i < route->facts.timings && !r->budget.status; i++) {
        const finding found = r->findings[i];
        const int64_t timing = r->request->first + i;
        shape *same = found.shape < 0 ? NULL : &r->shapes.items[found.shape];
        if (!same || same->count < FEWEST_SHARING) {
            *free_place = (sf_party){.timing = timing};
            add_cohort(r, timing, free_place++, 1);
            continue;
        }
        if (!same->filled) {
            add_cohort(r, same->leader, free_place, same->count);
            same->filled = free_place, free_place += same->count;
        }
        *same->filled++ = (sf_party){timing, .clock = route->clocks.items + found.clock};
    }
}

/* Returns the number of the first sample. */
static int64_t list_samples(sf_route *route, const sf_plan *plan, const double *clock, double start)
{
    const int64_t first = route->facts.past_count;
    for (size_t j = 0; j < plan->sample_count; j++) {
        sf_sample sample = plan->samples[j];
        if (clock) {
            const double *stretch = clock + sf_clock_start(plan, sample.stretch);
            double now = stretch[0] + sample.share * stretch[1];
            sample.time = fmin(now - clock[sf_clock_delay(sample.tap)], start);
        }
        route->past_times[route->facts.past_count] = sample.time;
        route->past_sides[route->facts.past_count++] = sample.side;
    }
    return first;
}

static void list_past(router *r)
{
    sf_route *route = r->route;
    const sf_cohort *const cohorts = route->cohorts.items, *const end =
                                                               cohorts + route->cohorts.count;
    size_t total = 1;
    for (const sf_cohort *cohort = cohorts; cohort < end; cohort++)
        total += (size_t)cohort->party_count *
                 (cohort->plan->sample_count + (cohort->twin ? cohort->twin->sample_count : 0));
    route->facts.past_times = route->past_times = malloc(total * sizeof(double));
    route->facts.past_sides = route->past_sides = malloc(total);
    if (!route->past_times || !route->past_sides) r->budget.status = SF_NO_MEMORY;
    for (const sf_cohort *cohort = cohorts; cohort < end && !r->budget.status; cohort++)
        for (sf_party *party = cohort->parties; party < cohort->parties + cohort->party_count;
             party++) {
            party->first_sample =
                list_samples(route, cohort->plan, party->clock, r->timed.mesh.start);
            if (cohort->twin)
                party->first_twin_sample =
                    list_samples(route, cohort->twin, party->clock, r->timed.mesh.start);
        }
}

sf_status sf_route_make(const sf_request *request, sf_route **result)
{
    const int64_t count = request->timings->count - request->first;
    sf_route *route = *result = calloc(1, sizeof *route);
    if (!route) return SF_NO_MEMORY;
    router r = {
        request, route, {.limit = INT64_MAX}, request->enough_bytes, .timed.mesh = *request->mesh};
    route->parties = calloc((size_t)count, sizeof *route->parties);
    bool may_share = count >= FEWEST_SHARING;
    for (int32_t t = 0; t < request->mesh->tap_count; t++)
        may_share &= !request->timings->distributed[t];

    if (!route->parties) r.budget.status = SF_NO_MEMORY;
    else if (may_share) plan_together(&r, count);
    else plan_apart(&r, count);
    if (!r.budget.status) list_past(&r);
    free(r.words.items);
    free(r.shapes.items);
    free(r.findings);
    if (r.budget.status) sf_route_free(route), *result = NULL;
    return r.budget.status;
}

const sf_route_facts *sf_route_describe(const sf_route *route) { return &route->facts; }

void sf_route_free(sf_route *route)
{
    if (!route) return;
    for (size_t g = 0; g < route->cohorts.count; g++) {
        sf_plan_free(route->cohorts.items[g].plan);
        sf_plan_free(route->cohorts.items[g].twin);
    }
    free(route->cohorts.items);
    free(route->clocks.items);
    free(route->parties);
    free(route->past_times);
    free(route->past_sides);
    free(route);
}
