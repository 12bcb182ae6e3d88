/* Distributed delays: their integrands' past as cubics, and the integrals over it. */
#include "history.h"

/* A weight at one age is its mean over this share of the delay. */
static const double SLIVER = 1e-10;
/* Halvings of a piece of the given past, to follow an integrand: enough to close in on a jump. */
enum { MOST_HALVINGS = 40, MOST_FITS = 1 << 16 };
/* Where a cubic is checked. In the middle it would fit any function that is odd about that. */
static const double OFF_CENTRE = 0.45;
/* Between those points, a gap may leave their range by this share of it. */
static const double UNSEEN = 0.25;

/* ---- Keeping ---- */

static void given_integrands(run *r, int32_t p, double time, double *values)
{
    double slope;
    EACH(k, routine_of(r)->kept)
        r->registers[routine_of(r)->kept_list[k]] = sf_given_value(r, k, p, time, &slope);
    sf_execute(r, SF_FIND_INTEGRANDS);
    copy(values, rates_of(r) + routine_of(r)->compartments, r->integrands.width);
}

/* Through the values at four even points, which are `stride` apart. */
static void fit_thirds(const double *v, int32_t stride, double *terms)
{
    const double a = v[stride] - v[0], b = v[2 * stride] - v[0], d = v[3 * stride] - v[0];
    terms[0] = v[0], terms[1] = 9 * a - 4.5 * b + d, terms[2] = -22.5 * a + 18 * b - 4.5 * d;
    terms[3] = 13.5 * (a - b) + 4.5 * d, terms[4] = 0;
}

/* Keep cubics through four even points, halving until they also fit at a fifth, and no switch or
 * cap could act unseen between them. */
static void fit_integrands(run *r, int32_t p, double from, double to, int halvings)
{
    static const double shares[] = {0, 1.0 / 3, 2.0 / 3, 1, OFF_CENTRE};
    const int32_t width = r->integrands.width, gaps = routine_of(r)->gaps;
    const double tol = smaller(r->tol, r->task->job->tol), middle = (from + to) / 2;
    double *v = r->stages, *low = r->values, *high = r->spare, cubic[TERMS];
    EACH(s, 5) {
        given_integrands(r, p, from - r->task->past_edges[p] + shares[s] * (to - from),
                         v + s * width);
        EACH(j, gaps) {
            low[j] = smaller(gaps_of(r)[j], s ? low[j] : INFINITY);
            high[j] = larger(gaps_of(r)[j], s ? high[j] : -INFINITY);
        }
    }
    bool fits = true;
    EACH(j, gaps) {
        const double range = high[j] - low[j];
        fits &= !(range > tol * sizes_of(r)[j] && larger(low[j], -high[j]) < UNSEEN * range);
    }
    EACH(c, width) {
        const double ends = v[c] + v[3 * width + c], inner = v[width + c] + v[2 * width + c];
        fit_thirds(v + c, width, cubic);
        r->errors[c] = larger(fabs(ends) + fabs(inner), r->errors[c]);
        fits &= !(fabs(value_at(cubic, OFF_CENTRE) - v[4 * width + c]) > tol * r->errors[c]);
    }
    const bool can_halve = halvings < MOST_HALVINGS && from < middle && middle < to;
    if (!fits && can_halve && r->integrands.pieces.count < MOST_FITS) {
        fit_integrands(r, p, from, middle, halvings + 1);
        fit_integrands(r, p, middle, to, halvings + 1);
        return;
    }
    double *terms = add_piece(r, &r->integrands, (piece){{from, 0}, 1 / (to - from), to - from});
    EACH(c, terms ? width : 0) fit_thirds(v + c, width, terms + c * TERMS);
    if (terms) sf_add_cluster(r);
}

void sf_begin_integrals(run *r)
{
    const sf_task *task = r->task;
    const sf_mesh *mesh = task->mesh;
    forget(&r->integrands);
    sf_lay_out_clusters(r);
    double from = mesh->start;
    EACH(t, routine_of(r)->taps)
        if (r->taps[t].fixed.distributed) from = smaller(mesh->start - r->taps[t].delay, from);
    EACH(c, r->integrands.width) r->errors[c] = 0;
    for (int32_t p = given_piece(task, from); from < mesh->start; p++) {
        double to = p + 1 == task->past_pieces ? mesh->start : task->past_edges[p + 1];
        fit_integrands(r, p, from, to, 0);
        from = to;
    }
}

/* An integrand on the first `share` of the step, as a polynomial over that part. */
static void integrand_on_step(const run *r, int32_t c, double share, double *terms)
{
    const double *integral = r->polynomial + (routine_of(r)->compartments + c) * TERMS;
    double factor = 1 / r->h;
    for (int k = 1; k < TERMS; k++, factor *= share) terms[k - 1] = k * integral[k] * factor;
    terms[TERMS - 1] = 0;
}

void sf_keep_integrands(run *r)
{
    sf_drop_old_pieces(r, &r->integrands);
    EACH(t, routine_of(r)->taps) r->taps[t].recalls = 0;
    double *terms = add_piece(r, &r->integrands, (piece){r->now, 1 / r->length, r->length});
    if (!terms) return;
    EACH(c, r->integrands.width) integrand_on_step(r, c, r->taken, terms + c * TERMS);
    sf_add_cluster(r);
}

/* ---- Reading ---- */

/* Add what the cubics of these ages bring to a tap's integrals, and to their slopes if wanted. */
static void add_cubics(const run *r, int32_t index, double age, double width, const double *cubics,
                       bool with_slopes)
{
    double moments[4];
    sf_moments(&r->taps[index].fixed, age, width, moments);
    for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++) {
        const double *p = cubics + routine_of(r)->reads[i] * TERMS;
        EACH(k, 4) lags_of(r)[i] += moments[k] * p[k];
        EACH(k, with_slopes ? 3 : 0) slopes_of(r)[i] += moments[k] * (k + 1) * p[k + 1] / width;
    }
}

/* The slopes also gain each jump between cubics, by the weight at its age. */
static void add_jumps(const run *r, int32_t index, double age, const double *older,
                      const double *newer)
{
    const tap *t = r->taps + index;
    const double from = smaller(larger(age, 0), (1 - SLIVER) * t->delay);
    const double width = smaller(from + SLIVER * t->delay, t->delay) - from;
    double moments[4];
    sf_moments(&t->fixed, from, width, moments);
    for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++) {
        const int32_t c = routine_of(r)->reads[i] * TERMS;
        slopes_of(r)[i] += moments[0] / width * (newer[c] - value_at(older + c, 1));
    }
}

/* `newer` is the integrands on the present step. */
static void add_old_pieces(run *r, int32_t index, double offset, const double *newer,
                           bool with_slopes)
{
    const tap *t = r->taps + index;
    const history *h = &r->integrands;
    /* A jump counts for a whole step or not at all, since a stop comes where it leaves. */
    const double middle = smaller(r->h, since(r->stop, r->now)) / 2;
    for (int64_t p = piece_count(h); p-- > h->dropped; newer = terms_at(h, p)) {
        const piece *on = piece_at(h, p);
        const double age = since(r->now, later(on->start, on->length));
        if (with_slopes && age + middle < t->delay)
            add_jumps(r, index, age + offset, terms_at(h, p), newer);
        else if (age + offset >= t->delay) break;
        if (t->fixed.decay * age > SF_LARGEST_EXPONENT) break;
        const int64_t covered = with_slopes ? 0 : sf_read_cluster(r, index, p, age + offset);
        if (covered) p -= covered - 1;
        else add_cubics(r, index, age + offset, on->length, terms_at(h, p), with_slopes);
        r->poller->work += 256;
    }
}

/* Each pass over a step's stages asks for the same offsets, and the old pieces give the same. */
static void recall_old_pieces(run *r, int32_t index, double offset)
{
    const int32_t count = read_count(r, index);
    double *values = lags_of(r) + first_read(r, index);
    double *sums = r->recalled + RECALLED * first_read(r, index);
    tap *t = r->taps + index;
    EACH(slot, t->recalls < RECALLED ? t->recalls : RECALLED)
        if (t->offsets[slot] == offset) {
            copy(values, sums + slot * count, count);
            return;
        }
    add_old_pieces(r, index, offset, NULL, false);
    const int32_t slot = t->recalls++ % RECALLED;
    t->offsets[slot] = offset, copy(sums + slot * count, values, count);
}

void sf_read_integral(run *r, int32_t index, double offset, bool with_slopes)
{
    const tap *t = r->taps + index;
    const int32_t width = r->integrands.width;
    double *values = lags_of(r), *slopes = slopes_of(r);
    double newest[TERMS * width + 1];
    const bool is_instant = t->delay <= r->resolution;
    if (offset > 0 && !is_instant) {
        EACH(c, width) integrand_on_step(r, c, offset / r->h, newest + c * TERMS);
    } else if (is_instant || with_slopes) {
        sf_execute(r, SF_FIND_INTEGRANDS);
        EACH(c, width) newest[c * TERMS] = rates_of(r)[routine_of(r)->compartments + c];
    }
    for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++) {
        slopes[i] = 0;
        values[i] =
            is_instant ? newest[routine_of(r)->reads[i] * TERMS] * (t->fixed.density ? 1 : t->delay)
                       : 0;
    }
    if (is_instant) return;
    if (with_slopes) add_old_pieces(r, index, offset, newest, true);
    else recall_old_pieces(r, index, offset);
    if (offset > 0) add_cubics(r, index, 0, offset, newest, with_slopes), r->reads_itself = true;
    for (int32_t i = first_read(r, index); i < first_read(r, index + 1); i++)
        values[i] *= t->scale, slopes[i] *= t->scale;
}
