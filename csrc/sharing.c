#include "sharing.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "windows.h"

enum {
    /* A timing with this many members fills blocks by itself, and unpaced lanes are quicker. */
    MANY_MEMBERS = 64,
    /* Fewer timings of one shape do better in a padded plan, which costs next to nothing to make.
     */
    FEWEST_ALIKE = 16,
    /* But its steps are dearer, and fewer than this do not repay them. */
    FEWEST_PADDED = 8,
    /* Nor do timings with this many members each, which fill some vectors by themselves. */
    TOO_MANY_TO_PAD = 8,
    /* What a sample of the past takes, with its weights. */
    BYTES_IN_A_SAMPLE = 64,
    /* The more timings are looked at together, the more of them find company. */
    ROOM_FOR_SHARING = 4,
    BUCKETS = 1021, /* a prime */
    LONGEST_STRIDE = 64,
    TIMINGS_PER_POLL = 256
};
/* Delays and periods of one shape agree in so many bits after the first, so that the plan's own
 * will do for the rules of thumb in settling and watching. */
enum { LIKE_BITS = 4 };
/* In resolutions. Paced lanes subtract delays from times, which would lose a shorter one. */
static const double SHORTEST_PACED_DELAY = 1e6;

/* Some timings whose outlines agree. A shape is all their breaks and steps, and its frame is only
 * their windows. Each is known by some words. */
typedef struct {
    size_t first_word, words;
    int64_t next;  /* the bucket's next kind, or -1 */
    int64_t frame; /* of a shape */
    int64_t count; /* of a frame, only those whose shapes are rare */
    int64_t held;  /* by a frame: the bytes for plans that those would need without it */
} kind;

typedef struct {
    sf_finding found; /* whose company is at first its shape */
    int64_t samples, plan_bytes;
} outlined;

typedef struct {
    const sf_request *request;
    sf_budget budget;
    int64_t room; /* in bytes */
    sf_timed_mesh timed;
    SF_LIST(uint32_t) words;
    SF_LIST(kind) kinds;
    SF_LIST(sf_stretch) stretches;
    outlined *timings;        /* from the request's first */
    int64_t buckets[BUCKETS]; /* one more than the first kind */
} survey;

/* ---- Shapes and frames ---- */

static void add_words(survey *s, const int64_t *values, size_t count)
{
    uint32_t *words = SF_EXTEND(&s->budget, s->words, count);
    for (size_t i = 0; words && i < count; i++) words[i] = (uint32_t)values[i];
}

#define ADD_WORDS(s, ...)                                                                          \
    add_words(s, (const int64_t[]){__VA_ARGS__}, sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t))

/* Its exponent and leading bits. */
static int64_t size_class(double value)
{
    int64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits >> (52 - LIKE_BITS);
}

static void describe_windows(survey *s, const sf_plan *outline, bool is_frame)
{
    const sf_mesh *mesh = &s->timed.mesh;
    const double half = (mesh->start + mesh->end) / 2;
    ADD_WORDS(s, is_frame, outline->window_count, outline->whole_windows, outline->whole_periods,
              outline->periodic, outline->follows_period,
              (outline->last_event > half) + (outline->last_event > mesh->end));
}

/* This also adds to `samples` those that the past would need. Returns false if a step would read
 * its own result. */
static bool describe_shape(survey *s, const sf_plan *outline, int64_t *samples)
{
    const sf_mesh *mesh = &s->timed.mesh;
    const bool is_cut_short = outline->whole_windows < outline->window_count;
    describe_windows(s, outline, false);
    ADD_WORDS(s, size_class(outline->window_length),
              (int64_t)fmin(sf_windows_reached(outline), INT32_MAX));
    for (int32_t t = 0; t < mesh->tap_count; t++) {
        if (mesh->taps[t].length < SHORTEST_PACED_DELAY * outline->resolution) return false;
        ADD_WORDS(s, size_class(mesh->taps[t].length));
    }
    for (size_t i = 0; i < outline->stretch_count; i++) {
        const sf_stretch *stretch = &outline->stretches[i];
        const double longest_step = stretch->length / stretch->steps * (1 + stretch->slant);
        int64_t reading_history = 0;
        for (int32_t t = 0; t < mesh->tap_count; t++) {
            double delay = mesh->taps[t].length;
            if (stretch->start - mesh->start + stretch->length / 2 < delay)
                reading_history |= INT64_C(1) << t, *samples += 2 * stretch->steps + 1;
            else if (delay < longest_step - outline->resolution) return false;
        }
        ADD_WORDS(s, is_cut_short && i + 1 == outline->stretch_count ? 0 : stretch->steps,
                  stretch->window, 2 * stretch->order + stretch->is_event, stretch->pulses,
                  reading_history);
    }
    return true;
}

/* The kind of the words from `first` on, or -1 after a failure. They are kept only if it is new. */
static int64_t find_kind(survey *s, size_t first)
{
    if (s->budget.status) return -1;
    const uint32_t *words = s->words.items + first;
    size_t count = s->words.count - first, hash = 0;
    for (size_t i = 0; i < count; i++) hash = 31 * hash + words[i];
    int64_t *bucket = &s->buckets[hash % BUCKETS];
    for (int64_t i = *bucket - 1; i >= 0; i = s->kinds.items[i].next) {
        const kind *known = &s->kinds.items[i];
        if (known->words != count) continue;
        if (memcmp(s->words.items + known->first_word, words, count * sizeof *words)) continue;
        s->words.count = first;
        return i;
    }
    kind *fresh = SF_EXTEND(&s->budget, s->kinds, 1);
    if (!fresh) return -1;
    *fresh = (kind){.first_word = first, .words = count, .next = *bucket - 1, .frame = -1};
    *bucket = (int64_t)s->kinds.count;
    return *bucket - 1;
}

/* Or -1 if it can share no plan. */
static int64_t find_shape(survey *s, const sf_plan *outline, int64_t *samples)
{
    size_t first = s->words.count;
    if (!describe_shape(s, outline, samples)) {
        s->words.count = first;
        return -1;
    }
    const int64_t shape = find_kind(s, first);
    if (shape < 0 || s->kinds.items[shape].frame >= 0) return shape;
    first = s->words.count;
    describe_windows(s, outline, true);
    /* All take as many samples as the one with most, so keep them within a factor of four. */
    if (!outline->has_constant_past) ADD_WORDS(s, ilogb((double)*samples + 1) / 2);
    const int64_t frame = find_kind(s, first);
    s->kinds.items[shape].frame = frame;
    return frame < 0 ? -1 : shape;
}

/* ---- Outlines ---- */

/* About what the tables of the outline's plan would take. */
static int64_t plan_bytes(const sf_plan *outline)
{
    size_t lookup = sizeof(sf_lookup) + 4 * sizeof(double), steps = 0;
    for (size_t i = 0; i < outline->stretch_count; i++)
        steps += (size_t)outline->stretches[i].steps;
    return (int64_t)(steps * (sizeof(sf_step) + 2 * (size_t)outline->taps * lookup) +
                     (size_t)outline->window_count * sizeof(sf_window));
}

static bool is_worth_padding(const survey *s, const kind *frame)
{
    const sf_timings *all = s->request->timings;
    return frame->count >= FEWEST_PADDED && all->bounds[all->count] < TOO_MANY_TO_PAD * all->count;
}

/* Count a timing in its shape and frame, and what it will take against the room. */
static void admit(survey *s, int64_t index, outlined own)
{
    s->timings[index] = own;
    int64_t bytes = own.plan_bytes;
    if (own.found.company >= 0) {
        kind *shape = &s->kinds.items[own.found.company], *frame = &s->kinds.items[shape->frame];
        const bool is_rare = ++shape->count < FEWEST_ALIKE;
        frame->count += is_rare ? 1 : shape->count == FEWEST_ALIKE ? 1 - FEWEST_ALIKE : 0;
        if (shape->count >= SF_FEWEST_SHARING && shape->count != FEWEST_ALIKE) bytes = 0;
        if (is_rare) frame->held += bytes;
        if (is_worth_padding(s, frame)) bytes -= frame->held, frame->held = 0;
        bytes += (int64_t)(own.found.stretch_count * sizeof(sf_stretch));
        if (!s->timed.mesh.has_constant_past) bytes += own.samples * BYTES_IN_A_SAMPLE;
    }
    s->room -= s->request->halved ? 3 * bytes : bytes;
}

static bool has_few_members(const survey *s, int64_t index)
{
    const int64_t *bounds = s->request->timings->bounds + s->request->first + index;
    return bounds[1] - bounds[0] < MANY_MEMBERS;
}

static void examine(survey *s, int64_t index)
{
    sf_plan *outline = NULL;
    sf_set_timing(&s->timed, s->request->timings, s->request->first + index);
    if (!s->budget.status) s->budget.status = sf_plan_outline(&s->timed.mesh, &outline);
    if (!outline) return;
    const size_t count = outline->stretch_count;
    outlined own = {{-1, s->stretches.count, count, outline->window_length, sf_memory_of(outline)},
                    .plan_bytes = plan_bytes(outline)};
    if (has_few_members(s, index)) own.found.company = find_shape(s, outline, &own.samples);
    sf_stretch *kept = own.found.company < 0 ? NULL : SF_EXTEND(&s->budget, s->stretches, count);
    if (kept) memcpy(kept, outline->stretches, count * sizeof *kept);
    admit(s, index, own);
    sf_plan_free(outline);
}

/* The share of the way from timing `low` to `high` at which all the numbers of `index` lie, or NaN
 * if they are not on that line. */
static double share_between(const survey *s, int64_t low, int64_t index, int64_t high)
{
    const sf_timings *all = s->request->timings;
    const struct {
        const double *rows;
        int64_t width;
    } tables[] = {
        {all->delays, s->timed.mesh.tap_count},      {all->intervals, s->timed.mesh.train_count},
        {all->firsts, s->timed.mesh.train_count},    {all->periods, 1},
        {all->switches, s->timed.mesh.switch_count}, {all->calendars, all->calendar_length}};
    double share = NAN;
    for (size_t t = 0; t < sizeof tables / sizeof *tables; t++)
        for (int64_t column = 0, width = tables[t].width; column < width; column++) {
            const double *numbers = tables[t].rows + s->request->first * width + column;
            double from = numbers[low * width], to = numbers[high * width];
            double own = numbers[index * width];
            if (own == from && own == to) continue;
            if (isnan(share)) share = (own - from) / (to - from);
            if (!(fabs(from + share * (to - from) - own) <= 4 * DBL_EPSILON * fabs(own)))
                return NAN;
        }
    return share >= 0 && share <= 1 && !all->has_own_marks ? share : NAN;
}

static double between(double low, double high, double share) { return low + share * (high - low); }

/* Adds the stretches of a timing that lies between two of one shape. */
static outlined interpolated(survey *s, int64_t low, int64_t high, double share)
{
    outlined own = s->timings[low];
    const sf_finding from = own.found, to = s->timings[high].found;
    own.found.first_stretch = s->stretches.count;
    own.found.window_length = between(from.window_length, to.window_length, share);
    own.found.memory = between(from.memory, to.memory, share);
    sf_stretch *stretches = SF_EXTEND(&s->budget, s->stretches, from.stretch_count);
    for (size_t i = 0; stretches && i < from.stretch_count; i++) {
        const sf_stretch *a = s->stretches.items + from.first_stretch + i;
        const sf_stretch *b = s->stretches.items + to.first_stretch + i;
        stretches[i] = a->steps < b->steps ? *b : *a; /* those of a last one may differ */
        stretches[i].start = between(a->start, b->start, share);
        stretches[i].length = between(a->length, b->length, share);
    }
    return own;
}

/* Within one shape, the times are linear in the timing's numbers, unless two like breaks change
 * places. That would show in the middle. */
static bool is_linear(survey *s, int64_t low, int64_t middle, int64_t high)
{
    const sf_finding own = s->timings[middle].found;
    if (own.company < 0 || s->timings[low].found.company != own.company) return false;
    if (s->timings[high].found.company != own.company) return false;
    const double share = share_between(s, low, middle, high);
    const sf_finding guess = interpolated(s, low, high, share).found;
    const double rounding = sf_resolution_of(&s->timed.mesh) / 4;
    bool fits = !s->budget.status && fabs(guess.window_length - own.window_length) <= rounding &&
                fabs(guess.memory - own.memory) <= rounding;
    for (size_t i = 0; fits && i < own.stretch_count; i++) {
        const sf_stretch *a = s->stretches.items + own.first_stretch + i;
        const sf_stretch *b = s->stretches.items + guess.first_stretch + i;
        fits = fabs(a->start - b->start) <= rounding && fabs(a->length - b->length) <= rounding;
    }
    s->stretches.count = guess.first_stretch;
    return fits;
}

/* The timings between two that have been examined. Where one parameter varies, they come sorted,
 * and most need no outline of their own. */
static void examine_between(survey *s, int64_t low, int64_t high)
{
    const int64_t middle = (low + high) / 2;
    if (middle == low) return;
    examine(s, middle);
    if (s->budget.status) return;
    if (!is_linear(s, low, middle, high)) {
        examine_between(s, low, middle);
        examine_between(s, middle, high);
        return;
    }
    for (int64_t index = low + 1; index < high && !s->budget.status; index++) {
        if (index == middle) continue;
        const double share = share_between(s, low, index, high);
        if (isnan(share) || !has_few_members(s, index)) examine(s, index);
        else admit(s, index, interpolated(s, low, high, share));
    }
}

/* Returns how many of them there was room for. */
static int64_t examine_all(survey *s, int64_t count)
{
    const sf_poll poll = s->request->poll;
    examine(s, 0);
    int64_t last = 0;
    for (int64_t asked = 0; last + 1 < count && s->room > 0 && !s->budget.status;) {
        /* Even if none of them can share, they must not overrun the room by much. */
        int64_t stride = 1 + s->room / s->timings[last].plan_bytes;
        int64_t next = last + (stride < LONGEST_STRIDE ? stride : LONGEST_STRIDE);
        if (next >= count) next = count - 1;
        examine(s, next);
        examine_between(s, last, next);
        last = next;
        if (last < asked + TIMINGS_PER_POLL || s->budget.status) continue;
        asked = last;
        if (poll.interrupted(poll.context)) s->budget.status = SF_INTERRUPTED;
    }
    return last + 1;
}

/* ---- Companies ---- */

/* A plan of one shape must have enough steps in its last stretch for all, and a padded one must
 * look back over enough windows. */
static double claim_to_lead(const survey *s, int64_t index, bool is_padded)
{
    const sf_finding *found = &s->timings[index].found;
    if (!is_padded)
        return s->stretches.items[found->first_stretch + found->stretch_count - 1].steps;
    const int32_t taps = s->timed.mesh.tap_count;
    const double *delays = s->request->timings->delays + (s->request->first + index) * taps;
    double longest = 0;
    for (int32_t t = 0; t < taps; t++) longest = fmax(delays[t], longest);
    return longest / found->window_length;
}

/* There is a place for each kind: a common shape keeps to itself, and the others join their frame.
 */
static void form_companies(const survey *s, sf_sharing *sharing)
{
    for (int64_t i = 0; i < sharing->count; i++) {
        sf_finding *found = &sharing->findings[i];
        *found = s->timings[i].found;
        if (found->company < 0) continue;
        const kind *shape = &s->kinds.items[found->company];
        const bool is_padded =
            shape->count < FEWEST_ALIKE && is_worth_padding(s, &s->kinds.items[shape->frame]);
        if (is_padded) found->company = shape->frame;
        sf_company *company = &sharing->companies[found->company];
        company->is_padded = is_padded;
        if (!company->count++ ||
            claim_to_lead(s, i, is_padded) > claim_to_lead(s, company->leader, is_padded))
            company->leader = i;
    }
    for (sf_finding *found = sharing->findings; found < sharing->findings + sharing->count; found++)
        if (found->company >= 0 && sharing->companies[found->company].count < SF_FEWEST_SHARING)
            found->company = -1;
}

sf_status sf_find_sharing(const sf_request *request, sf_sharing *sharing)
{
    const int64_t count = request->timings->count - request->first;
    survey s = {request,
                {.limit = INT64_MAX},
                ROOM_FOR_SHARING * request->enough_bytes,
                .timed.mesh = *request->mesh};
    s.timed.mesh.split = 1;
    s.timings = calloc((size_t)count, sizeof *s.timings);
    if (!s.timings) s.budget.status = SF_NO_MEMORY;
    *sharing = (sf_sharing){.count = examine_all(&s, count)};
    sharing->stretches = s.stretches.items, sharing->company_count = s.kinds.count;
    sharing->findings = malloc((size_t)sharing->count * sizeof *sharing->findings);
    sharing->companies = calloc(s.kinds.count + 1, sizeof *sharing->companies);
    if (!sharing->findings || !sharing->companies) s.budget.status = SF_NO_MEMORY;
    if (!s.budget.status) form_companies(&s, sharing);
    free(s.words.items);
    free(s.kinds.items);
    free(s.timings);
    return s.budget.status;
}
