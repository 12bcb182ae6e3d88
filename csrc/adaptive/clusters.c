/* Sums over many old pieces at once, so that an integral costs the logarithm of their number.
 *
 * Piece p ends a cluster of as many pieces as the lowest set bit of p + 1 is worth. With u running
 * back over it from 0 to 1, its moments are the integrals of u^k times each integrand, decayed to
 * the cluster's end. That is exact for a density that is one polynomial there. They follow the
 * cubics in the piece's row, after the cluster's length. */
#include "history.h"

enum { MOMENTS = SF_DENSITY_TERMS, POWERS = MOMENTS + 3 };
/* Terms of a series that reach the rounding error, for an argument of up to POWERS. */
enum { LONGEST_SERIES = 64 };
static const double NEGLIGIBLE = 1e-17; /* beside 1 */

static int64_t size_of_cluster(int64_t p) { return (p + 1) & -(p + 1); }
static int32_t moment_count(const tap *t) { return t->fixed.density ? MOMENTS : 1; }

static double *cluster_at(const history *h, int64_t p) { return terms_at(h, p) + h->width * TERMS; }

void sf_lay_out_clusters(run *r)
{
    int32_t used = 1;
    EACH(t, routine_of(r)->taps)
        r->taps[t].first_moment = used, used += read_count(r, t) * moment_count(r->taps + t);
    r->integrands.row = (size_t)(r->integrands.width * TERMS + used);
}

/* The integrals of u^k exp(-z u) over [0, 1], by the recurrence that is stable for this z. */
static void integrate_powers(double z, int32_t count, double *powers)
{
    const double end = exp(-z);
    if (fabs(z) > count) {
        EACH(k, count) powers[k] = ((k ? k * powers[k - 1] : 1) - end) / z;
        return;
    }
    double term = 1.0 / count, sum = term;
    for (int32_t m = 1; m < LONGEST_SERIES && fabs(term) > NEGLIGIBLE * sum; m++)
        sum += term *= z / (count + m);
    powers[count - 1] = end * sum;
    for (int32_t k = count; --k;) powers[k - 1] = (z * powers[k] + end) / k;
}

static void find_own_moments(const run *r, int32_t index, const double *cubics, double *cluster)
{
    const tap *t = r->taps + index;
    const int32_t count = moment_count(t), first = first_read(r, index);
    double powers[POWERS], *moments = cluster + t->first_moment;
    integrate_powers(t->fixed.decay * cluster[0], count + 3, powers);
    EACH(i, read_count(r, index)) {
        const double *p = cubics + routine_of(r)->reads[first + i] * TERMS;
        const double a = p[0] + p[1] + p[2] + p[3], b = p[1] + 2 * p[2] + 3 * p[3];
        EACH(k, count)
            moments[i * count + k] =
                cluster[0] * (a * powers[k] - b * powers[k + 1] +
                              (p[2] + 3 * p[3]) * powers[k + 2] - p[3] * powers[k + 3]);
    }
}

/* The cluster's length is still its own. */
static void absorb(const run *r, int32_t index, const double *older, double *cluster)
{
    const tap *t = r->taps + index;
    const int32_t count = moment_count(t);
    const double own = cluster[0] / (cluster[0] + older[0]);
    const double other = older[0] / (cluster[0] + older[0]);
    const double left = exp(-t->fixed.decay * cluster[0]);
    EACH(i, read_count(r, index)) {
        double *moments = cluster + t->first_moment + i * count, mixed[MOMENTS], power = 1;
        copy(mixed, older + t->first_moment + i * count, count);
        EACH(k, count) {
            moments[k] = power * moments[k] + left * mixed[0], power *= own;
            EACH(j, count - k - 1) mixed[j] = own * mixed[j] + other * mixed[j + 1];
        }
    }
}

/* For the piece that was just added. */
void sf_add_cluster(run *r)
{
    const history *h = &r->integrands;
    const int64_t p = piece_count(h) - 1;
    double *cluster = cluster_at(h, p);
    cluster[0] = piece_at(h, p)->length;
    EACH(t, routine_of(r)->taps)
        if (read_count(r, t)) find_own_moments(r, t, terms_at(h, p), cluster);
    for (int64_t size = 1; size < size_of_cluster(p); size *= 2) {
        if (p - size < h->dropped) {
            cluster[0] = INFINITY; /* longer than any delay */
            return;
        }
        const double *older = cluster_at(h, p - size);
        EACH(t, routine_of(r)->taps)
            if (read_count(r, t)) absorb(r, t, older, cluster);
        cluster[0] += older[0];
    }
}

/* The density in powers of u, if one piece of it holds all these ages. */
static bool expand_density(const sf_density *density, double age, double length, double *series)
{
    const int32_t p = sf_piece_holding(density->edges, density->pieces, age + length / 2);
    const double *edge = density->edges + p, pace = 2 / (edge[1] - edge[0]);
    if ((p && age < edge[0]) || (p + 1 < density->pieces && age + length > edge[1])) return false;
    const double x = (age - edge[0]) * pace - 1;
    double power = 1;
    copy(series, density->coefficients + p * MOMENTS, MOMENTS);
    EACH(k, MOMENTS) {
        for (int32_t j = MOMENTS - 1; power > NEGLIGIBLE && j-- > k;)
            series[j] += x * series[j + 1];
        series[k] = power > NEGLIGIBLE ? power * series[k] : 0, power *= length * pace;
    }
    return true;
}

/* Add to a tap's integrals the cluster that ends at this age, if the tap takes it whole. Returns
 * the number of pieces that it stands for, or 0. */
int64_t sf_read_cluster(run *r, int32_t index, int64_t p, double age)
{
    const tap *t = r->taps + index;
    const double *cluster = cluster_at(&r->integrands, p), *moments = cluster + t->first_moment;
    double series[MOMENTS] = {1};
    if (!(age + cluster[0] <= t->delay)) return 0;
    if (t->fixed.density && !expand_density(t->fixed.density, age, cluster[0], series)) return 0;
    const double left = exp(-t->fixed.decay * age);
    EACH(i, read_count(r, index)) {
        double sum = 0;
        EACH(k, moment_count(t)) sum += series[k] * *moments++;
        lags_of(r)[first_read(r, index) + i] += left * sum;
    }
    return size_of_cluster(p);
}
