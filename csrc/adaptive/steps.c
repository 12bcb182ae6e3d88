/* Take a run one step on: choose the length and the method, attempt it, and cut it at an event. */
#include "run.h"

/* The next step aims below the error allowed; less so if it is implicit, since that foresees its
 * error. It grows or shrinks by at most the other factors. */
static const double SAFETY = 0.72, IMPLICIT_SAFETY = 0.86, MOST_GROWTH = 8, MOST_SHRINKING = 0.02;
/* At least so many first steps would fill the run, times the root of `parts`. Where no error holds
 * them back, a run's steps then fall in neither with its twin's nor with a wave in a gap. */
static const double FIRST_STEPS = 45;
/* An implicit step stays as it is, and keeps its factors, rather than change within these. */
static const double WORTH_SHRINKING = 0.93, WORTH_GROWING = 1.2;
/* A step may be stretched by this to reach a stop. One that takes a varying delay to a break aims
 * this far past it, and is taken again if less of it than the last share lies before. */
static const double STRETCH = 1.05, OVERSHOOT = 1.02, CLOSE_ENOUGH = 0.9;
/* A step aims this far past an event: if it is taken again to end there, and if that is foreseen.
 */
static const double JUST_PAST = 1.001, PAST_FORESEEN = 1.01;
/* A step that is up to this many times a delay is cut to it, since it would need repeating. */
static const double WORTH_REPEATING = 2.5;
/* A delay may pass over this many old steps in one new one, so that it misses no brief event. */
enum { MOST_PIECES_PASSED = 16 };
/* Even a moment tells no times apart that are closer than this share of the clock's resolution. */
static const double FINEST = 1e-12;
/* An explicit step is held back by stiffness above the first product of its length and the largest
 * eigenvalue; an implicit one is not needed below the second. So many steps must say so. */
static const double STIFF = 1, NOT_STIFF = 2;
static const double MOVING = 100; /* times the error allowed, in one step */
/* With more passes than this for a short delay, an explicit step costs more than an implicit one.
 */
enum { DEAR = 3 };
/* Stages that saturate a steep switch hide its eigenvalue. So implicit steps are also tried if
 * after a long run this many explicit ones are still to come for each unknown. With so many to
 * come, a step that says so also has more votes. */
static const double CRAWLING = 1e5;
enum { LONG_RUN = 20000, URGENCY = 3, VOTES = 12, MOST_VOTES = 1 << 14 };
/* If the implicit steps stood for fewer explicit ones than this, the next change waits longer. */
static const double WORTHWHILE = 200;
/* So many events, or attempts that are not finite, within this share of the run are a standstill.
 */
enum { MOST_STALLS = 200 };
static const double NO_TIME = 1e-10;
/* After so many attempts or events, their pace shows whether the run can ever end. */
enum { ATTEMPTS_IN_A_CHECK = 1 << 19, EVENTS_IN_A_CHECK = 1 << 16 };
/* About the nanoseconds that an attempt takes on the tape, for each operation and unknown. */
enum { COST_OF_A_TERM = 32 };
/* Smaller values are noise beside the absolute part of the weights. */
static const double NOTHING = 1e-298;

bool sf_open_run(run *r, const sf_task *task, sf_poller *poller)
{
    const sf_routine *routine = task->routine;
    *r = (run){task,
               routine,
               poller,
               {.limit = task->mesh->max_bytes},
               sf_interrupted,
               .resolution = sf_resolution_of(task->mesh),
               .tick = sf_time_resolution(1)};
    r->states.width = routine->kept, r->states.row = (size_t)routine->kept * TERMS;
    r->integrands.width = routine_of(r)->unknowns - routine->compartments;
    const int32_t n = routine_of(r)->unknowns, gaps = routine->gaps, margins = margin_count(r);
    const struct {
        double **array;
        int32_t size;
    } parts[] = {{&r->registers, routine->at.count},
                 {&r->y, n},
                 {&r->k, n},
                 {&r->next_y, n},
                 {&r->next_k, n},
                 {&r->errors, n},
                 {&r->polynomial, TERMS * n},
                 {&r->last_polynomial, TERMS * n},
                 {&r->stages, 5 * n},
                 {&r->peaks, n},
                 {&r->floors, n},
                 {&r->floor_shares, n},
                 {&r->seeds, n},
                 {&r->largest_seeds, n},
                 {&r->noise, n},
                 {&r->noise_sums, n},
                 {&r->damping, n},
                 {&r->weights, n},
                 {&r->margins, (SAMPLES + 1) * margins},
                 {&r->recalled, RECALLED * first_read(r, routine->taps)},
                 {&r->leeways, margins},
                 {&r->values, gaps},
                 {&r->sizes, gaps},
                 {&r->spare, gaps}};
    const size_t count = sizeof parts / sizeof *parts;
    size_t used = 0;
    for (size_t i = 0; i < count; i++) used += (size_t)parts[i].size;
    r->memory = calloc(used, sizeof(double)), r->gaps = calloc((size_t)gaps + 1, sizeof(gap));
    if (!r->memory || !r->gaps) return false;
    used = 0;
    for (size_t i = 0; i < count; used += (size_t)parts[i++].size)
        *parts[i].array = r->memory + used;
    return true;
}

void sf_close_run(run *r)
{
    free(r->memory), free(r->gaps), free(r->implicit.jacobian), free(r->firings.items);
    free(r->states.pieces.items), free(r->states.terms.items), free(r->segments.items);
    free(r->integrands.pieces.items), free(r->integrands.terms.items), free(r->agenda.items);
}

/* `member`, `timing` and `largest_seeds` are set. Nothing of an earlier run may show in this one.
 */
void sf_begin_run(run *r, double tol, double parts)
{
    const sf_job *job = r->task->job;
    const sf_registers at = routine_of(r)->at;
    r->tol = tol, r->parts = parts, r->now = (moment){r->task->mesh->start, 0};
    r->h = r->proposal = r->after_pulse = r->task->mesh->end - r->now.high;
    r->length = r->taken = r->last_share = 0;
    r->end = r->now, r->stop = (moment){r->task->mesh->end, 0};
    r->has_ended = r->arrives = r->is_implicit = r->reads_itself = false;
    r->located = r->slide = -1, r->ripple = r->lateness = r->stiffness = 0;
    r->order = SF_JUMP, r->fired = 0, r->firings.count = 0;
    r->votes = 0, r->stay = 0, r->patience = VOTES + 2 * routine_of(r)->unknowns;
    r->implicit.radius = 0;
    r->steps = r->attempts = r->stalls = r->stalled_step = r->events = 0;
    r->stalled_at = r->checked_at = r->events_checked_at = r->now.high;
    r->cause = SF_NO_CAUSE, r->culprit = -1;
    EACH(i, at.count) r->registers[i] = 0;
    r->registers[at.time + 3] = ROUNDING;
    EACH(i, at.end_of_constants - at.constants)
        r->registers[at.constants + i] =
            job->constants.data[i * job->constants.row + r->member * job->constants.member];
    EACH(i, routine_of(r)->unknowns)
        r->y[i] = i < routine_of(r)->compartments
                      ? job->start.data[i * job->start.row + r->member * job->start.member]
                      : 0;
    EACH(j, routine_of(r)->gaps) r->gaps[j] = (gap){.last_time = r->now.high};
    sf_begin_weights(r);
    sf_begin_agenda(r);
    sf_begin_history(r);
}

static void hold_polynomial(run *r, double slope_factor)
{
    EACH(i, routine_of(r)->unknowns) {
        double *p = r->polynomial + i * TERMS;
        p[0] = r->y[i], p[1] = slope_factor != 0 ? slope_factor * r->k[i] : 0,
        p[2] = p[3] = p[4] = 0;
    }
}

/* The last step's polynomial carried on, or after a break a straight line. */
void sf_guess_polynomial(run *r)
{
    const double x = r->last_share, ratio = r->h / r->last_h;
    if (x == 0 || ratio > MOST_GROWTH) {
        hold_polynomial(r, r->is_implicit ? 0 : r->h);
        return;
    }
    EACH(i, routine_of(r)->unknowns) {
        const double *q = r->last_polynomial + i * TERMS;
        double *p = r->polynomial + i * TERMS;
        p[0] = r->y[i], p[1] = ratio * slope_at(q, x);
        p[2] = ratio * ratio * (q[2] + x * (3 * q[3] + x * 6 * q[4]));
        p[3] = ratio * ratio * ratio * (q[3] + x * 4 * q[4]);
        p[4] = r->is_implicit ? ratio * ratio * ratio * ratio * q[4] : 0;
    }
}

static void swap(double **a, double **b)
{
    double *held = *a;
    *a = *b, *b = held;
}

void sf_move_on(run *r)
{
    sf_keep_step(r);
    r->now = r->end, r->last_h = r->h, r->last_share = r->taken;
    swap(&r->y, &r->next_y), swap(&r->k, &r->next_k), swap(&r->polynomial, &r->last_polynomial);
    r->knows_k = !r->is_implicit && r->stay != 0, r->order = SF_SMOOTH, r->fired = 0;
    EACH(i, routine_of(r)->unknowns)
        if (i >= routine_of(r)->compartments || fabs(r->y[i]) < NOTHING) r->y[i] = 0;
    EACH(i, r->is_noisy ? routine_of(r)->unknowns : 0) r->noise_sums[i] += r->noise[i];
}

static bool is_stalled(run *r)
{
    const sf_mesh *mesh = r->task->mesh;
    if (r->now.high - r->stalled_at > NO_TIME * (mesh->end - mesh->start) + 1e3 * r->resolution)
        r->stalled_at = r->now.high, r->stalls = 0;
    return ++r->stalls > MOST_STALLS + 4 * margin_count(r);
}

/* Whether the rest of the run would pass `limit`, at the pace of the last `count`. */
static bool is_too_slow(const run *r, double *checked_at, double count, int64_t limit)
{
    const double progress = r->now.high - *checked_at;
    *checked_at = r->now.high;
    return count * (r->task->mesh->end - r->now.high) > progress * (double)limit;
}

static void count_event(run *r)
{
    const int32_t j = r->located, past_gaps = j - routine_of(r)->gaps;
    if (!is_stalled(r) &&
        (++r->events % EVENTS_IN_A_CHECK ||
         !is_too_slow(r, &r->events_checked_at, EVENTS_IN_A_CHECK, r->task->mesh->max_breaks)))
        return;
    if (past_gaps >= 0 && j < margin_count(r) - 1) fail(r, SF_STUCK_DELAY, past_gaps / TAP_MARGINS);
    else fail(r, past_gaps < 0 && is_trigger(r, j) ? SF_PILE_UP : SF_CHATTER, j);
}

static void restart(run *r)
{
    if (r->located >= 0) count_event(r);
    if (routine_of(r)->taps) hold_polynomial(r, 0);
    if (!r->steps) sf_follow_sizes(r);
    sf_handle_events(r);
    if (r->fired) r->proposal = smaller(r->after_pulse, r->proposal);
    if (r->order <= SF_KINK) r->last_share = 0, r->implicit.has_jacobian = false;
    r->knows_k = false, r->located = -1, r->until_event = INFINITY;
    r->longest = is_fixed(r) ? r->task->longest_step
                             : smaller(since(r->stop, r->now), r->task->longest_step) / r->parts;
    if (!routine_of(r)->watches) return;
    sf_find_margins(r, 0, r->margins);
    EACH(t, routine_of(r)->taps) {
        const double *own = r->margins + routine_of(r)->gaps + TAP_MARGINS * t;
        if (own[0] < -2 * r->resolution) fail(r, SF_BEYOND_PAST, t);
        if (own[2] < -2 * r->resolution) fail(r, SF_NEGATIVE_DELAY, t);
    }
}

static void find_first_rates(run *r)
{
    copy(r->registers, r->y, routine_of(r)->unknowns);
    sf_find_rates(r, 0, r->k);
    EACH(t, routine_of(r)->taps) r->taps[t].first_piece = r->taps[t].piece;
    r->knows_k = true;
    if (r->attempts || is_fixed(r)) return;
    double pace = 0;
    EACH(i, routine_of(r)->unknowns)
        if (r->y[i] != 0) pace = larger(fabs(r->k[i] / r->y[i]), pace);
    const double most = r->proposal / (FIRST_STEPS * sqrt(r->parts));
    r->proposal = smaller(larger(pow(r->tol, 0.2) / pace, 1e-200), most);
}

static void choose_length(run *r, double limit)
{
    const double left = since(r->stop, r->now);
    double h = smaller(smaller(r->proposal, r->longest), limit);
    if (is_fixed(r)) h = smaller(left / larger(ceil(left / r->longest - 1e-9), 1), limit);
    EACH(t, is_fixed(r) ? 0 : routine_of(r)->taps) {
        const tap *p = r->taps + t;
        const double *own = r->margins + routine_of(r)->gaps + TAP_MARGINS * t;
        if (!p->fixed.distributed && p->delay < h && h < WORTH_REPEATING * p->delay) h = p->delay;
        if (routine_of(r)->tap_list[t].varies && p->pace != 0)
            h = smaller(OVERSHOOT * (fabs(own[p->pace > 0]) + r->resolution) / fabs(p->pace), h);
    }
    r->arrives = h * (h < limit ? STRETCH : 1) >= left && (!is_fixed(r) || 1.5 * h > left);
    r->h = r->arrives ? left : 2 * h > left && h < limit ? left / 2 : h;
}

/* The share of the attempt that the taps allow, or 1. */
static double share_for_taps(run *r)
{
    double share = 1;
    EACH(t, routine_of(r)->taps) {
        const tap *p = r->taps + t;
        const double *start = r->margins + routine_of(r)->gaps + TAP_MARGINS * t;
        const double *end = start + (SAMPLES - 1) * margin_count(r);
        const int64_t passed = llabs(p->end_piece - p->first_piece);
        if (passed > MOST_PIECES_PASSED && !is_fixed(r) && r->h > FINEST * r->resolution)
            share = smaller(MOST_PIECES_PASSED / 2.0 / (double)passed, share);
        EACH(side, 2 * routine_of(r)->tap_list[t].varies) {
            const double crossing =
                (larger(start[side], 0) + r->resolution) / (start[side] - end[side]);
            if (end[side] < -4 * r->resolution && crossing > 0 && crossing < CLOSE_ENOUGH)
                share = smaller(OVERSHOOT * crossing, share);
        }
    }
    return share;
}

static void review_method(run *r)
{
    const double product = r->h * (r->is_implicit ? r->implicit.radius : r->eigenvalue);
    const bool is_far =
        r->task->mesh->end - r->now.high > CRAWLING * routine_of(r)->unknowns * r->h;
    const bool crawls = is_far && r->steps > LONG_RUN;
    bool wants_change =
        r->is_implicit ? product < NOT_STIFF : product > STIFF || r->passes > DEAR || crawls;
    EACH(t, r->is_implicit ? routine_of(r)->taps : 0)
        wants_change &= r->taps[t].fixed.distributed ||
                        !(r->taps[t].delay > 0 && r->taps[t].delay < r->h / (2 * DEAR));
    /* At rest any model takes long steps, and that is no stiffness to speak of. */
    bool moves = false;
    EACH(i, r->is_implicit ? routine_of(r)->unknowns : 0)
        moves |= fabs(r->next_y[i] - r->y[i]) * r->weights[i] > MOVING;
    if (moves) r->stiffness += product * r->taken;
    r->votes += !wants_change ? -(r->votes > 0) : r->is_implicit ? 1 : r->passes + URGENCY * is_far;
    r->stay += 1 + product;
    if (r->votes < (r->is_implicit ? VOTES : r->patience) || is_fixed(r)) return;
    if (r->is_implicit)
        r->patience = r->stay < WORTHWHILE ? (int32_t)smaller(2 * r->patience, MOST_VOTES)
                                           : VOTES + 2 * routine_of(r)->unknowns;
    r->is_implicit ^= true, r->votes = 0, r->stay = 0;
    r->implicit.has_jacobian = false, r->implicit.contraction = 0.9;
    EACH(i, routine_of(r)->unknowns) r->damping[i] = 1;
}

static double factor_for(const run *r, double error)
{
    if (!isfinite(error)) return isnan(error) ? 0.25 : 0.5;
    /* A double's bits are nearly its logarithm. That gives the root to 5%, and far sooner. */
    const int64_t one = INT64_C(1023) << 52;
    union {
        double value;
        int64_t bits;
    } root = {error};
    root.bits = one - (r->is_implicit ? (root.bits - one) / 4 : (root.bits - one) / 5);
    return (r->is_implicit ? IMPLICIT_SAFETY : SAFETY) * root.value;
}

static int32_t worst_compartment(const run *r)
{
    int32_t worst = 0;
    EACH(i, routine_of(r)->compartments) {
        if ((r->knows_k && !isfinite(r->k[i])) || !isfinite(r->y[i])) return i;
        if (isfinite(r->errors[worst]) &&
            !(fabs(r->errors[i]) * r->weights[i] <= fabs(r->errors[worst]) * r->weights[worst]))
            worst = i;
    }
    return worst;
}

static void reject(run *r, double error)
{
    double *ignores_sides = ignores_sides_of(r);
    /* A branch may be undefined past its switch, as a root is. Then let each stage choose. */
    if (isnan(error) && routine_of(r)->gaps && r->slide < 0 && *ignores_sides == 0) {
        *ignores_sides = 1, r->knows_k = false;
        return;
    }
    r->proposal = r->h * larger(factor_for(r, error), MOST_SHRINKING);
    bool has_start = true;
    EACH(i, r->knows_k ? routine_of(r)->unknowns : 0) has_start &= isfinite(r->k[i]);
    /* Overflow on far too long a step is no standstill, so count each step once. */
    const bool is_stuck = isnan(error) && r->stalled_step != r->steps && is_stalled(r);
    if (isnan(error)) r->stalled_step = r->steps;
    if (!has_start || is_stuck || is_fixed(r) || r->proposal < 1e-13 * fabs(r->now.low) + 1e-290)
        fail(r, SF_NOT_FINITE, worst_compartment(r));
}

/* The polynomial is an order less accurate inside the step than at its ends. */
static bool is_worth_retaking(const run *r, double share)
{
    double worst = 0;
    EACH(i, share < 1 && !is_fixed(r) ? routine_of(r)->unknowns : 0)
        worst = larger(fabs(r->polynomial[i * TERMS + 4]) * r->weights[i], worst);
    return worst * share * share * (1 - share) * (1 - share) > 1;
}

/* Of the attempt, the first `share` counts. */
static void accept(run *r, double error, double share, bool was_rejected)
{
    const int32_t count = margin_count(r);
    if (r->is_implicit) error = larger(r->implicit.foreseen, error);
    double factor = smaller(factor_for(r, error), was_rejected ? 1 : MOST_GROWTH);
    if (r->is_implicit && factor > WORTH_SHRINKING && factor < WORTH_GROWING) factor = 1;
    /* A step that was cut short says little about a longer one. */
    r->proposal = factor == MOST_GROWTH ? larger(r->h * factor, r->proposal) : r->h * factor;
    if (r->fired) r->after_pulse = r->proposal;
    r->length = r->h, r->taken = smaller(share, 1), r->steps++, r->implicit.is_fresh = false;
    EACH(t, routine_of(r)->taps) {
        tap *p = r->taps + t;
        const double *delay = r->margins + routine_of(r)->gaps + TAP_MARGINS * t + 2;
        p->first_piece = p->end_piece;
        if (!routine_of(r)->tap_list[t].varies) continue;
        /* It may stand still, and on a break, as that of past(t % 7) does. */
        const double moved = r->h - (delay[(SAMPLES - 1) * count] - delay[0]);
        p->pace = fabs(moved) > 4 * r->resolution ? moved / r->h : 0;
        p->longest = larger(p->delay, p->longest);
    }
    if (share < 1) {
        r->length = share * r->h, r->arrives = false;
        EACH(i, routine_of(r)->unknowns) r->next_y[i] = value_at(r->polynomial + i * TERMS, share);
    }
    r->end = r->arrives ? r->stop : later(r->now, r->length);
    r->has_ended = since((moment){r->task->mesh->end, 0}, r->end) <=
                   (r->arrives || share < 1 ? r->resolution : 0);
    review_method(r);
}

static void count_attempt(run *r)
{
    const int64_t limit = r->task->mesh->max_steps;
    const int32_t *first = routine_of(r)->sections;
    const int32_t operations =
        first[SF_FIND_RATES + 1] + first[SF_FIND_FORCING + 1] - first[SF_FIND_FORCING];
    const int64_t cost = COST_OF_A_TERM * (operations + routine_of(r)->unknowns);
    *r->task->work += cost, r->poller->work += cost;
    if (++r->attempts > limit || (r->attempts % ATTEMPTS_IN_A_CHECK == 0 &&
                                  is_too_slow(r, &r->checked_at, ATTEMPTS_IN_A_CHECK, limit)))
        fail(r, SF_TOO_LONG, -1);
    if (r->poller->work > SF_WORK_PER_POLL && r->ask(r->poller)) r->budget.status = SF_INTERRUPTED;
}

/* Afterwards the polynomial holds from `now` for `length`, unless the run cannot go on. */
void sf_take_step(run *r)
{
    if (r->steps) sf_move_on(r);
    if (!r->steps || r->arrives || r->located >= 0) restart(r);
    else if (routine_of(r)->watches) sf_carry_margins(r);
    sf_follow_sizes(r);
    bool was_rejected = false, is_retaken = false;
    const double aim = is_fixed(r) ? INFINITY : PAST_FORESEEN * r->until_event;
    for (double limit = aim; goes_on(r); count_attempt(r)) {
        const bool is_smooth = r->last_share != 0 && !was_rejected && !r->is_noisy && r->slide < 0;
        if (!r->knows_k && !(r->is_implicit && is_smooth)) find_first_rates(r);
        choose_length(r, limit);
        if (r->is_noisy || was_rejected) sf_find_noise(r);
        double error = r->is_implicit ? sf_attempt_implicit(r) : sf_attempt_explicit(r);
        if (is_fixed(r) && !isnan(error)) error = 0;
        EACH(t, routine_of(r)->taps) r->taps[t].end_piece = r->taps[t].piece;
        if (routine_of(r)->watches && (error <= 1 || routine_of(r)->taps))
            sf_find_margins(r, 1, r->margins + (SAMPLES - 1) * margin_count(r));
        double share = isfinite(error) ? share_for_taps(r) : 1;
        if (share < 1) {
            limit = share * r->h;
            if (error > 1) r->proposal = smaller(r->h, r->proposal) / 2;
        } else if (error <= 1) {
            *ignores_sides_of(r) = 0;
            share = routine_of(r)->watches ? sf_find_event(r) : 1;
            if (!is_retaken && is_worth_retaking(r, share)) {
                limit = smaller(JUST_PAST * share, 1) * r->h, r->located = -1, is_retaken = true;
                continue;
            }
            /* After a false alarm the next step is a free one, or they could shrink for ever. */
            if (r->h == aim) r->until_event = INFINITY;
            accept(r, error, share, was_rejected);
            count_attempt(r);
            return;
        } else {
            if (isinf(error) && !r->is_implicit) review_method(r);
            reject(r, error), was_rejected = true;
        }
    }
}
