/* Integrals of a distributed delay's weight against polynomials. */
#ifndef SF_QUADRATURE_H
#define SF_QUADRATURE_H

#include "seirs.h"

/* Past this exponent a double is zero or infinite. */
static const double SF_LARGEST_EXPONENT = 745;

enum { SF_GAUSS_POINTS = 4 };
extern const double sf_gauss_nodes[SF_GAUSS_POINTS]; /* on [0, 1] */

/* The first and the last piece also hold what lies outside the edges. */
static inline int32_t sf_piece_holding(const double *edges, int32_t pieces, double x)
{
    int32_t low = 0, high = pieces - 1;
    while (low < high) {
        int32_t middle = (low + high + 1) / 2;
        if (edges[middle] <= x) low = middle;
        else high = middle - 1;
    }
    return low;
}

/* moments[k] is the integral of density(s) exp(-decay s) x^k over the ages s in [age, age + width]
 * that the tap reaches, where x runs forward in time: 0 at the oldest age, 1 at the youngest. */
void sf_moments(const sf_tap *tap, double age, double width, double moments[4]);

#endif
