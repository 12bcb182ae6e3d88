/* A step of Radau IIA, of order 5, by simplified Newton iterations (Hairer and Wanner's form). */
#include "run.h"

static const double NODES[3] = {0.1550510257216822, 0.6449489742783178, 1.0};
/* The inverse of the method's matrix has one real eigenvalue and a complex pair. TO_STAGES holds
 * its eigenvectors, and TO_MODES is the inverse of that. */
static const double REAL_ROOT = 3.637834252744496,
                    PAIR[2] = {2.6810828736277523, 3.0504301992474105};
static const double TO_STAGES[3][3] = {
    {0.09443876248897524, -0.1412552950209542, -0.030029194105147424},
    {0.2502131229653333, 0.20412935229379994, 0.3829421127572619},
    {1.0, 1.0, 0.0}};
static const double TO_MODES[3][3] = {
    {4.178718591551905, 0.32768282076106237, 0.5233764454994495},
    {-4.178718591551905, -0.32768282076106237, 0.47662355450055044},
    {-0.5028726349457868, 2.571926949855605, -0.5960392048282249}};
/* From the stages to the cubic through them. */
static const double TO_POWERS[3][3] = {
    {10.048809399827416, -1.382142733160749, 0.3333333333333333},
    {-25.62959144707664, 10.296258113743306, -2.6666666666666665},
    {15.580782047249224, -8.914115380582556, 3.3333333333333335}};
/* Near this share of the step, the cubic strays furthest from a solution that it interpolates. */
static const double FURTHEST = 0.86;
/* On a smooth solution, the defect there is this share of the one at the step's start. */
static const double SMOOTH_START = 0.21;
/* The cubic is corrected, so only this share of its error counts. What is left goes by how much
 * that error changes from step to step, and the next step allows for so many times the change. */
static const double UNCORRECTED = 0.5, ROOM_FOR_CHANGE = 3;
/* Newton's method stops within this share of the error allowed. */
static const double CONVERGED = 0.05;
/* The Jacobian is kept while each iteration gains at least this factor. */
static const double QUICK = 0.04;
enum { MOST_ITERATIONS = 7 };

/* Gaussian elimination in place. A complex matrix or vector has its imaginary parts after the real
 * ones. Zeros are skipped, which makes sparse models cheap. The diagonal is left inverted, and
 * `rows` says where each row came from. */
INLINE void factor(run *r, double *re, int32_t *rows, const bool is_complex)
{
    const int32_t n = routine_of(r)->unknowns;
    double *im = re + is_complex * n * n;
    EACH(i, n) rows[i] = i;
    for (int32_t k = 0; k < n && goes_on(r); k++) {
        int32_t best = k, end = n;
        double most = 0;
        for (int32_t i = k; i < n; i++) {
            double size = fabs(re[i * n + k]) + (is_complex ? fabs(im[i * n + k]) : 0);
            if (size > most) most = size, best = i;
        }
        const int32_t row = rows[best];
        rows[best] = rows[k], rows[k] = row;
        for (int32_t j = 0; j < n && best != k; j++)
            EACH(part, 1 + is_complex) {
                double *m = part ? im : re, held = m[k * n + j];
                m[k * n + j] = m[best * n + j], m[best * n + j] = held;
            }
        double a = re[k * n + k], b = is_complex ? im[k * n + k] : 0;
        if (is_complex) {
            /* Scaling costs time, and only keeps the square in range. */
            const double scale = most > 1e-100 && most < 1e100 ? 1 : 1 / most;
            a *= scale, b *= scale;
            const double inverse = scale / (a * a + b * b);
            a *= inverse, im[k * n + k] = b *= -inverse;
        } else a = 1 / a;
        re[k * n + k] = a;
        while (end > k + 1 && re[k * n + end - 1] == 0 && im[k * n + end - 1] == 0) end--;
        for (int32_t i = k + 1; i < n; i++) {
            const double u = re[i * n + k], v = is_complex ? im[i * n + k] : 0;
            if (u == 0 && v == 0) continue;
            const double c = is_complex ? u * a - v * b : u * a, d = u * b + v * a;
            re[i * n + k] = c;
            if (is_complex) im[i * n + k] = d;
            for (int32_t j = k + 1; j < end; j++) {
                const double p = re[k * n + j], q = im[k * n + j];
                re[i * n + j] -= is_complex ? c * p - d * q : c * p;
                if (is_complex) im[i * n + j] -= c * q + d * p;
            }
            r->poller->work += end - k;
        }
        if (r->poller->work > SF_WORK_PER_POLL && r->ask(r->poller))
            r->budget.status = SF_INTERRUPTED;
    }
}

INLINE void solve(int32_t n, const double *re, const int32_t *rows, double *b,
                  const bool is_complex)
{
    const double *im = re + is_complex * n * n;
    double x[n], y[n];
    EACH(i, n) {
        double p = b[rows[i]], q = b[is_complex * n + rows[i]];
        EACH(j, i) {
            p -= is_complex ? re[i * n + j] * x[j] - im[i * n + j] * y[j] : re[i * n + j] * x[j];
            q -= re[i * n + j] * y[j] + im[i * n + j] * x[j];
        }
        x[i] = p, y[i] = is_complex ? q : 0;
    }
    for (int32_t i = n; i--;) {
        double p = x[i], q = y[i];
        for (int32_t j = n - 1; j > i; j--) {
            p -= is_complex ? re[i * n + j] * x[j] - im[i * n + j] * y[j] : re[i * n + j] * x[j];
            q -= re[i * n + j] * y[j] + im[i * n + j] * x[j];
        }
        b[i] = x[i] = is_complex ? re[i * n + i] * p - im[i * n + i] * q : re[i * n + i] * p;
        if (is_complex) b[n + i] = y[i] = re[i * n + i] * q + im[i * n + i] * p;
    }
}

/* A delay shorter than the step moves with the state, the more so the shorter it is. */
static void load_tangent(run *r, int32_t column)
{
    const sf_routine *routine = routine_of(r);
    EACH(i, routine->compartments) r->registers[routine->at.tangents + i] = i == column;
    EACH(t, routine->taps) {
        double weight =
            routine->tap_list[t].is_distributed ? 0 : larger(1 - r->taps[t].delay / r->h, 0);
        for (int32_t i = first_read(r, t); i < first_read(r, t + 1); i++)
            slopes_of(r)[i] = weight != 0 && routine->kept_list[routine->reads[i]] == column
                                  ? smaller(weight, 1)
                                  : 0;
    }
}

static void find_radius(run *r)
{
    implicit_state *s = &r->implicit;
    const int32_t n = routine_of(r)->unknowns;
    double *v = s->direction, *w = r->stages, growth = 1;
    /* Two products, since a complex pair turns the direction about. */
    EACH(round, 2) {
        double size = 0;
        EACH(i, n) {
            w[i] = 0;
            EACH(j, n) w[i] += s->jacobian[i * n + j] * v[j];
            size = larger(fabs(w[i]), size);
        }
        EACH(i, n) v[i] = (size > 0 ? w[i] / size : 1) + DBL_EPSILON;
        growth *= sqrt(size);
    }
    s->radius = growth;
}

static void find_jacobian(run *r)
{
    implicit_state *s = &r->implicit;
    const int32_t n = routine_of(r)->unknowns;
    /* On a smooth stretch it may serve the next steps too, so take it at this one's end. */
    const double share = r->knows_k ? 0 : 1;
    EACH(i, n) r->registers[i] = value_at(r->polynomial + i * TERMS, share);
    sf_load_time(r, share * r->h, true, false);
    sf_execute(r, SF_FIND_FORCING);
    EACH(j, n) {
        double *column = rates_of(r);
        if (r->slide < 0) {
            load_tangent(r, j);
            sf_execute(r, SF_FIND_TANGENTS);
        } else { /* the graph does not have the mixture */
            const double move =
                sqrt(DBL_EPSILON) * larger(fabs(r->y[j]), 1e-6 * r->peaks[j] + 1e-100);
            r->registers[j] += move;
            sf_find_rates(r, 0, column = r->stages);
            EACH(i, n) column[i] = (column[i] - r->k[i]) / move;
            r->registers[j] = r->y[j];
        }
        EACH(i, n) s->jacobian[i * n + j] = isfinite(column[i]) ? column[i] : 0;
    }
    find_radius(r);
    s->has_jacobian = true, s->is_fresh = share == 0, s->factored_h = 0;
}

static void factor_both(run *r)
{
    implicit_state *s = &r->implicit;
    const int32_t n = routine_of(r)->unknowns, cells = n * n;
    EACH(i, cells) s->real_lu[i] = s->complex_lu[i] = -s->jacobian[i], s->complex_lu[cells + i] = 0;
    EACH(i, n) {
        const int32_t at = i * n + i;
        r->damping[i] = 1 / (1 + r->h * fabs(s->jacobian[at]));
        s->real_lu[at] += REAL_ROOT / r->h;
        s->complex_lu[at] += PAIR[0] / r->h, s->complex_lu[cells + at] = PAIR[1] / r->h;
    }
    factor(r, s->real_lu, s->rows, false);
    factor(r, s->complex_lu, s->rows + n, true);
    s->factored_h = r->h;
}

/* The three rows of `to` become the matrix times those of `from`, which may be the same. */
INLINE void transform(int32_t n, const double matrix[3][3], const double *from, double *to)
{
    EACH(i, n) {
        const double a = from[i], b = from[n + i], c = from[2 * n + i];
        EACH(k, 3) to[k * n + i] = matrix[k][0] * a + matrix[k][1] * b + matrix[k][2] * c;
    }
}

INLINE void fit_cubic(run *r, const double *z)
{
    const int32_t n = routine_of(r)->unknowns;
    EACH(i, n) {
        double *p = r->polynomial + i * TERMS;
        EACH(k, 3)
            p[k + 1] = TO_POWERS[k][0] * z[i] + TO_POWERS[k][1] * z[n + i] +
                       TO_POWERS[k][2] * z[2 * n + i];
        p[0] = r->y[i], p[4] = 0;
    }
}

/* Returns the size of the change, as a share of the error allowed. */
INLINE double iterate(run *r, double *z, double *modes, double *forcing, bool is_first)
{
    const implicit_state *s = &r->implicit;
    const int32_t n = routine_of(r)->unknowns;
    const double pace = 1 / r->h, real = REAL_ROOT * pace, a = PAIR[0] * pace, b = PAIR[1] * pace;
    double change[3 * n];
    EACH(k, 3) {
        EACH(i, n) r->registers[i] = r->y[i] + z[k * n + i];
        double *own = forcing + k * forcing_count(r);
        sf_find_rates_with(r, NODES[k] * r->h, is_first ? NULL : own, change + k * n);
        if (is_first) copy(own, forcing_of(r), forcing_count(r));
    }
    transform(n, TO_MODES, change, change);
    EACH(i, n) {
        change[i] -= real * modes[i];
        change[n + i] -= a * modes[n + i] - b * modes[2 * n + i];
        change[2 * n + i] -= b * modes[n + i] + a * modes[2 * n + i];
    }
    solve(n, s->real_lu, s->rows, change, false);
    solve(n, s->complex_lu, s->rows + n, change + n, true);
    EACH(i, 3 * n) modes[i] += change[i];
    transform(n, TO_STAGES, modes, z);
    if (routine_of(r)->taps) fit_cubic(r, z);
    EACH(i, n) r->next_y[i] = r->y[i] + z[2 * n + i];
    if (is_first) sf_weigh(r, r->next_y);
    double size = 0, check = 0;
    EACH(i, n) {
        r->errors[i] = fabs(change[i]) + fabs(change[n + i]) + fabs(change[2 * n + i]);
        size = larger(r->errors[i] * r->weights[i], size), check += 0 * r->errors[i];
    }
    return smaller(size / 2, 1e300) + check;
}

/* What the cubic's defect at one share of the step would do to the solution. */
INLINE double error_at(run *r, double share, double *defect)
{
    const int32_t n = routine_of(r)->unknowns;
    const double pace = 1 / r->h;
    if (share != 0) {
        EACH(i, n) r->registers[i] = value_at(r->polynomial + i * TERMS, share);
        sf_find_rates(r, share * r->h, defect);
    } else copy(defect, r->k, n);
    EACH(i, n) defect[i] -= slope_at(r->polynomial + i * TERMS, share) * pace;
    solve(n, r->implicit.real_lu, r->implicit.rows, defect, false);
    double worst = 0, check = 0;
    EACH(i, n) worst = larger(fabs(defect[i]) * r->weights[i], worst), check += 0 * defect[i];
    return smaller(worst, 1e300) + check;
}

/* The cubic is far less accurate inside the step than at its end, so add its estimated `error`.
 * With w the cubic that vanishes at the nodes, that has the shape of w's integral in slow
 * directions, and of x w in stiff ones. One more solve tells them apart. */
INLINE void raise_to_quartic(run *r, const double *error)
{
    static const double SLOW[4] = {-0.1, 0.45, -0.6, 0.25}, FAST[4] = {-0.1, 0.9, -1.8, 1};
    const int32_t n = routine_of(r)->unknowns;
    const double w = (FURTHEST - NODES[0]) * (FURTHEST - NODES[1]) * (FURTHEST - NODES[2]);
    double slow[n];
    EACH(i, n) slow[i] = error[i] * (REAL_ROOT / r->h);
    solve(n, r->implicit.real_lu, r->implicit.rows, slow, false);
    EACH(i, n) {
        if (!(UNCORRECTED * fabs(slow[i]) * r->weights[i] < 1)) continue; /* too large to trust */
        const double a = slow[i] * (REAL_ROOT / w), b = (error[i] - slow[i]) * (1 / (FURTHEST * w));
        EACH(k, 4) r->polynomial[i * TERMS + k + 1] += a * SLOW[k] + b * FAST[k];
    }
}

/* The estimate dips wherever the fourth derivative changes sign, and a step that grew there would
 * be rejected. So the next is chosen by the estimate's trend too. */
INLINE void foresee_error(run *r, const double *error)
{
    implicit_state *s = &r->implicit;
    const bool has_trend = r->last_share != 0 && r->stay != 0;
    const double ratio = has_trend ? r->h / r->last_h : 0, reach = 2 * ratio / (1 + ratio);
    const double scale = (ratio * ratio) * (ratio * ratio);
    double worst = 0;
    EACH(i, routine_of(r)->unknowns) {
        const double change = reach * (error[i] - scale * s->last_errors[i]);
        const double next = larger(fabs(error[i] + change), ROOM_FOR_CHANGE * fabs(change));
        worst = larger(next * r->weights[i], worst), s->last_errors[i] = error[i];
    }
    s->foreseen = UNCORRECTED * worst;
}

static bool allocate(run *r)
{
    implicit_state *s = &r->implicit;
    const size_t n = (size_t)routine_of(r)->unknowns;
    if (!(s->jacobian = calloc(4 * n * n + 3 * n, sizeof(double)))) return false;
    s->real_lu = s->jacobian + n * n, s->complex_lu = s->real_lu + n * n;
    s->direction = s->complex_lu + 2 * n * n, s->last_errors = s->direction + n;
    s->rows = (int32_t *)(s->last_errors + n);
    return true;
}

double sf_attempt_implicit(run *r)
{
    implicit_state *s = &r->implicit;
    const int32_t n = routine_of(r)->unknowns;
    if (!s->jacobian && !allocate(r)) r->budget.status = SF_NO_MEMORY;
    if (r->budget.status) return INFINITY;
    if (s->radius == 0)
        EACH(i, n) s->direction[i] = 1 / sqrt(1.0 + i);
    sf_guess_polynomial(r);
    if (!s->has_jacobian || r->reads_itself) find_jacobian(r);
    if (s->factored_h != r->h) factor_both(r);
    if (r->budget.status) return INFINITY;

    double z[3 * n], modes[3 * n], forcing[3 * forcing_count(r) + 1], last_size = 0;
    EACH(k, 3)
        EACH(i, n) z[k * n + i] = value_at(r->polynomial + i * TERMS, NODES[k]) - r->y[i];
    transform(n, TO_MODES, z, modes);
    r->reads_itself = false;
    for (int done = 1;; done++) {
        const double size = iterate(r, z, modes, forcing, done == 1);
        /* The last step's contraction speaks for this one's first iteration, ever less. */
        const double rate = done > 1 ? size / last_size : sqrt(s->contraction);
        const double left = size * rate / (1 - rate);
        s->contraction = larger(smaller(rate, 0.9), 1e-6), last_size = size;
        if (done > 1) s->has_jacobian = rate < QUICK;
        if (size <= CONVERGED || (rate < 1 && left <= CONVERGED)) break;
        if (isnan(size) || (done > 1 && !(rate < 1 && done < MOST_ITERATIONS))) {
            s->has_jacobian = s->is_fresh;
            return isnan(size) ? NAN : INFINITY;
        }
    }
    fit_cubic(r, z);
    /* A point inside shows the error of stiff and other compartments alike. After a break, the
     * start shows a transient that is over before the first stage. */
    double error[n];
    const double at_start =
        r->knows_k ? error_at(r, 0, error) * (r->last_share != 0 ? SMOOTH_START : 1) : 0;
    const double worst = larger(at_start, UNCORRECTED * error_at(r, FURTHEST, error));
    if (worst <= 1) raise_to_quartic(r, error), foresee_error(r, error);
    return worst;
}
