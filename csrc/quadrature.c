#include "quadrature.h"

#include <math.h>

const double sf_gauss_nodes[SF_GAUSS_POINTS] = {0.06943184420297371, 0.33000947820757187,
                                                0.66999052179242813, 0.93056815579702629};
static const double gauss_weights[SF_GAUSS_POINTS] = {0.17392742256872693, 0.32607257743127307,
                                                      0.32607257743127307, 0.17392742256872693};
static const double two_nodes[2] = {0.21132486540518712, 0.78867513459481288};
/* Past this exponent a double is zero or infinite. */
static const double LARGEST_EXPONENT = 745;

static double density_at(const sf_density *density, int32_t piece, double age)
{
    const double *edge = density->edges + piece;
    const double *coefficients = density->coefficients + piece * SF_DENSITY_TERMS;
    double x = 2 * (age - edge[0]) / (edge[1] - edge[0]) - 1, even = 0, odd = 0;
    for (int k = SF_DENSITY_TERMS; (k -= 2) >= 0;) {
        even = even * (x * x) + coefficients[k];
        odd = odd * (x * x) + coefficients[k + 1];
    }
    return even + x * odd;
}

void sf_moments(const sf_tap *tap, double age, double width, double moments[4])
{
    const sf_density *density = tap->density;
    double from = fmax(age, 0), last = fmin(age + width, tap->length);
    if (fabs(tap->decay) * last > LARGEST_EXPONENT) last = LARGEST_EXPONENT / fabs(tap->decay);
    moments[0] = moments[1] = moments[2] = moments[3] = 0;
    int32_t piece = density ? sf_piece_holding(density->edges, density->pieces, from) : 0;
    for (; from < last; piece++) {
        bool is_last = !density || piece + 1 == density->pieces;
        double to = is_last ? last : fmin(last, density->edges[piece + 1]);
        /* Four Gauss points give about twelve digits on parts this short. */
        double fineness = 2.5 * fabs(tap->decay);
        if (density) fineness += 4 / (density->edges[piece + 1] - density->edges[piece]);
        int parts = 1 + (int)fmin(fineness * (to - from), 4096);
        double part = (to - from) / parts;
        /* Long delays on fine meshes are all thin pieces. There two points err less than the cubic.
         */
        bool is_thin = fineness * width < 0.1 && width < tap->length / 32;
        const double *nodes = is_thin ? two_nodes : sf_gauss_nodes;
        for (int p = 0; p < parts; p++) {
            for (int g = 0; g < (is_thin ? 2 : SF_GAUSS_POINTS); g++) {
                double s = from + (p + nodes[g]) * part, x = 1 - (s - age) / width;
                double weight = (is_thin ? 0.5 : gauss_weights[g]) * part * exp(-tap->decay * s);
                if (density) weight *= density_at(density, piece, s);
                for (int k = 0; k < 4; k++, weight *= x) moments[k] += weight;
            }
        }
        from = to;
    }
}
