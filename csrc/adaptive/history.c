/* The past: what was given, the steps since, the breaks between them, and how taps read it all. */
#include "history.h"

/* A polynomial is extrapolated this share of its width, and then as a straight line. */
static const double OVERHANG = 0.25;
/* A delay that equals the step must not count as a shorter one. */
static const double OWN_STEP = 1e-9;
/* Old pieces are dropped once there are this many. */
enum { MANY_PIECES = 4096 };

/* ---- The given past ---- */

/* The time counts from the start of piece p, so that a large clock does not round it. */
double sf_given_value(const run *r, int32_t kept, int32_t p, double time, double *slope)
{
    const sf_given *given = r->task->given + kept;
    const double *edge = r->task->past_edges + p, half = (edge[1] - edge[0]) / 2;
    const double *weights = given->weights + (ptrdiff_t)p * given->width * given->terms;
    const sf_rows rows = given->coefficients;
    double exact = time / half - 1, reach = 1 + 2 * OVERHANG;
    double x = larger(-reach, smaller(reach, exact)), value = 0, change = 0;
    EACH(k, given->width) {
        double sum = 0, derivative = 0;
        for (int32_t power = given->terms; power--;) {
            derivative = derivative * x + sum;
            sum = sum * x + weights[k * given->terms + power];
        }
        double coefficient = rows.data[(given->first[p] + k) * rows.row + r->member * rows.member];
        value += coefficient * sum, change += coefficient * derivative;
    }
    *slope = change / half;
    return value + change * (exact - x);
}

static void begin_taps(run *r)
{
    const sf_timings *timings = r->task->timings;
    const int64_t columns = r->task->mesh->tap_count, row = r->timing * columns;
    r->longest_delay = 0, r->shortest_integral = INFINITY;
    EACH(t, routine_of(r)->taps) {
        const sf_routine_tap *own = routine_of(r)->tap_list + t;
        tap *p = r->taps + t;
        *p = (tap){.scale = 1, .earliest = -INFINITY, .piece = -1, .entered = {-1e300, 0}};
        for (int32_t i = own->first_read; i < own[1].first_read && own->varies; i++)
            p->earliest = larger(r->task->given[routine_of(r)->reads[i]].earliest, p->earliest);
        if (own->varies) continue;
        p->fixed =
            (sf_tap){timings->delays[row + r->task->columns[t]], 0, own->is_distributed,
                     timings->densities[row * timings->has_own_densities + r->task->columns[t]]};
        p->delay = p->longest = p->fixed.length;
        r->longest_delay = larger(p->delay, r->longest_delay);
        if (own->is_distributed && p->delay > r->resolution)
            r->shortest_integral = smaller(p->delay, r->shortest_integral);
        if (p->fixed.density && p->delay > r->resolution) {
            double moments[4];
            sf_moments(&p->fixed, 0, p->delay, moments);
            p->scale = 1 / moments[0];
            if (!(moments[0] > 0 && isfinite(p->scale))) r->budget.status = SF_EMPTY_DENSITY;
        }
        p->fixed.decay = timings->decays[row + r->task->columns[t]];
    }
}

/* ---- Breaks ---- */

static void echo(run *r, int32_t t, double lag, int32_t order, entry_kind kind)
{
    const int64_t last = (int64_t)r->segments.count - 1;
    entry due = {later(r->segments.items[last].start, lag), .kind = kind, .order = order, t, last};
    if (since(due.time, r->now) >= -r->resolution) sf_schedule(r, due);
    else if (kind == ECHO) r->taps[t].segment = last;
}

static void add_segment(run *r, segment added)
{
    segment *last = r->segments.count ? r->segments.items + r->segments.count - 1 : NULL;
    bool is_same = last && added.first_piece >= 0 && last->first_piece == added.first_piece;
    if (is_same && last->order <= added.order) return;
    if (!(last = is_same ? last : SF_EXTEND(&r->budget, r->segments, 1))) return;
    *last = added;
    EACH(t, routine_of(r)->taps) {
        const sf_tap *fixed = &r->taps[t].fixed;
        if (routine_of(r)->tap_list[t].varies) continue;
        if (!fixed->distributed) echo(r, t, fixed->length, added.order + 1, ECHO);
        if (!fixed->distributed || added.order >= r->last_order) continue;
        echo(r, t, fixed->length, added.order + 2, STOP);
        EACH(k, fixed->density ? fixed->density->kinks : 0)
            if (fixed->density->kink_ages[k] < fixed->length)
                echo(r, t, fixed->density->kink_ages[k], added.order + 2, STOP);
    }
}

void sf_add_break(run *r, int32_t order)
{
    if (order <= r->last_order && routine_of(r)->taps)
        add_segment(r, (segment){r->now, order, piece_count(&r->states)});
}

void sf_begin_history(run *r)
{
    const sf_task *task = r->task;
    const sf_mesh *mesh = task->mesh;
    forget(&r->states);
    r->segments.count = 0;
    /* The echoes of each order are as many times more as there are taps. */
    r->last_order = routine_of(r)->taps <= 4 ? 3 : routine_of(r)->taps <= 8 ? 2 : 1;
    begin_taps(r);
    if (!routine_of(r)->taps) return;
    add_segment(r, (segment){{-1e300, 0}, r->last_order, -1});
    EACH(i, mesh->knot_count)
        add_segment(r, (segment){{mesh->knots[i], 0}, mesh->knot_orders[i], -1});
    sf_add_break(r, 0);
    if (r->integrands.width) sf_begin_integrals(r);
}

/* ---- Keeping steps ---- */

void sf_drop_old_pieces(run *r, history *h)
{
    const size_t count = h->pieces.count, row = h->row;
    if (count < MANY_PIECES || count % (MANY_PIECES / 4)) return;
    EACH(t, routine_of(r)->taps)
        if (routine_of(r)->tap_list[t].varies && h == &r->states) return;
    size_t old = count / 2;
    if (since(r->now, h->pieces.items[old + 1].start) <= r->longest_delay + r->resolution) return;
    memmove(h->pieces.items, h->pieces.items + old, (count - old) * sizeof(piece));
    memmove(h->terms.items, h->terms.items + old * row, (count - old) * row * sizeof(double));
    h->pieces.count -= old, h->terms.count -= old * row, h->dropped += (int64_t)old;
}

void sf_keep_step(run *r)
{
    if (!routine_of(r)->taps) return;
    sf_drop_old_pieces(r, &r->states);
    double *terms = add_piece(r, &r->states, (piece){r->now, 1 / r->h, r->length});
    EACH(k, terms ? r->states.width : 0)
        copy(terms + k * TERMS, r->polynomial + routine_of(r)->kept_list[k] * TERMS, TERMS);
    if (r->integrands.width) sf_keep_integrands(r);
}

/* ---- Reading ---- */

/* The last of the pieces from `low` to `high` that starts by `time`; most often near `guess`. */
INLINE int64_t find_piece(const history *h, moment time, int64_t low, int64_t high, int64_t guess)
{
    if (guess >= low && guess <= high && since(time, piece_at(h, guess)->start) >= 0 &&
        (guess == high || since(time, piece_at(h, guess + 1)->start) < 0))
        return guess;
    for (int tries = 0; low < high; tries++) {
        int64_t middle = tries < 3 && guess > low && guess <= high ? guess : (low + high + 1) / 2;
        if (since(time, piece_at(h, middle)->start) >= 0) low = middle, guess = middle + 1;
        else high = guess = middle - 1;
    }
    return low;
}

static __attribute__((noinline)) void read_given(run *r, int32_t index, double time)
{
    tap *t = r->taps + index;
    const segment *home = r->segments.items + t->segment;
    double margin = smaller(r->resolution, since(home[1].start, home->start) / 2);
    double inside = smaller(larger(time, home->start.high + margin), home[1].start.high - margin);
    int32_t p = given_piece(r->task, larger(inside, t->earliest));
    t->piece = p - r->task->past_pieces;
    time -= r->task->past_edges[p];
    for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++)
        lags_of(r)[i] = sf_given_value(r, routine_of(r)->reads[i], p, time, slopes_of(r) + i);
}

INLINE void read_delay(run *r, int32_t index, double offset, bool with_slopes)
{
    double *values = lags_of(r), *slopes = slopes_of(r);
    tap *t = r->taps + index;
    const history *h = &r->states;
    const sf_routine_tap *own = routine_of(r)->tap_list + index;
    const segment *home = r->segments.items + t->segment;
    const bool is_latest = t->segment + 1 == (int64_t)r->segments.count;
    const double delay = own->varies && t->delay < 0 ? 0 : t->delay, ahead = offset - delay;
    const moment time = own->varies ? (moment){r->now.high - delay, r->now.low + offset}
                                    : roughly_later(r->now, -delay, offset - t->slip);
    if (home->first_piece < 0) {
        read_given(r, index, time.high + time.low);
        return;
    }
    const int64_t first = home->first_piece > h->dropped ? home->first_piece : h->dropped;
    const int64_t last = (is_latest ? piece_count(h) : home[1].first_piece) - 1;
    const bool is_own_step = is_latest && (ahead > OWN_STEP * r->h || last < first);
    double pace = 1 / r->h, exact = ahead * pace;
    if (is_own_step) {
        t->piece = last + 1, r->reads_itself |= offset > 0;
    } else {
        t->piece = find_piece(h, time, first, last, t->piece);
        pace = piece_at(h, t->piece)->pace,
        exact = since(time, piece_at(h, t->piece)->start) * pace;
    }
    const bool is_inside = exact >= -OVERHANG && exact <= 1 + OVERHANG;
    const double edge = exact < 0 ? -OVERHANG : 1 + OVERHANG;
    for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++) {
        const int32_t kept = routine_of(r)->reads[i];
        const double *p = is_own_step ? r->polynomial + routine_of(r)->kept_list[kept] * TERMS
                                      : terms_at(h, t->piece) + kept * TERMS;
        if (is_inside) values[i] = value_at(p, exact);
        else values[i] = value_at(p, edge) + slope_at(p, edge) * (exact - edge);
        if (with_slopes) slopes[i] = slope_at(p, is_inside ? exact : edge) * pace;
    }
}

void sf_read_tap(run *r, int32_t index, double offset, bool with_slopes)
{
    const sf_routine *routine = routine_of(r);
    const sf_routine_tap *own = routine->tap_list + index;
    if (own->is_distributed) sf_read_integral(r, index, offset, with_slopes);
    else if (own->varies || r->taps[index].delay > 0 || with_slopes)
        read_delay(r, index, offset, with_slopes);
    else
        for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++)
            lags_of(r)[i] = r->registers[routine->kept_list[routine->reads[i]]];
}
