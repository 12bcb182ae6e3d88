/* A sweep solves millions of systems of a dozen rows, where a call to LAPACK is mostly overhead. */
#include "elements.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Eight right-hand sides stay in registers on any processor. */
enum { TILE = SF_ELEMENT_PADDING, PAIRS = TILE / 2 };
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef struct {
    pair at[PAIRS];
} __attribute__((may_alias)) tile;
#define FOR_PAIRS(p) _Pragma("GCC unroll 4") for (int p = 0; p < PAIRS; p++)

/* The tile at `start`, less each weight times a tile. Those lie `stride` numbers apart. */
static inline tile less_sum(const double *start, const double *weights, const double *tiles,
                            size_t stride, size_t count)
{
    tile rest;
    FOR_PAIRS(p) rest.at[p] = ((const pair *)start)[p];
    for (size_t k = 0; k < count; k++, tiles += stride)
        FOR_PAIRS(p) rest.at[p] -= weights[k] * ((const pair *)tiles)[p];
    return rest;
}

/* `column` holds zeros from `count` on, so whole tiles can be read. */
static inline double dot(const double *row, const double *column, size_t count)
{
    tile sum = {0};
    for (size_t j = 0; j < count; j += TILE)
        FOR_PAIRS(p) sum.at[p] += ((const pair *)(row + j))[p] * ((const pair *)(column + j))[p];
    const pair total = (sum.at[0] + sum.at[1]) + (sum.at[2] + sum.at[3]);
    return total[0] + total[1];
}

/* Gauss's elimination with partial pivoting, in Crout's order: a row is finished in one pass.
 * The diagonal is left as its reciprocal. Returns false if the matrix is singular. */
static bool eliminate(double *rows, size_t size, size_t width, double *column)
{
    memset(column, 0, size * sizeof(double));
    for (size_t k = 0; k < size; k++) {
        double *const row = rows + k * width, *best = row;
        for (size_t j = 0; j < k; j++) column[j] = rows[j * width + k];
        for (double *lower = row; lower < rows + size * width; lower += width) {
            const double rest = lower[k] -= dot(lower, column, k);
            if (fabs(rest) > fabs(best[k])) best = lower;
        }
        if (best[k] == 0) return false;
        for (size_t j = 0; j < width && best != row; j++) {
            const double held = row[j];
            row[j] = best[j], best[j] = held;
        }
        row[k] = 1 / row[k];
        for (size_t i = k + 1; i < size; i++) rows[i * width + k] *= row[k];
        for (size_t j = k + 1; j + TILE <= width; j += TILE)
            *(tile *)(row + j) = less_sum(row + j, row, rows + j, width, k);
    }
    return true;
}

/* The earlier elements' columns go to the other side, so the sign changes. */
static void substitute(double *rows, size_t size, size_t width, size_t reads, double *solved)
{
    for (size_t i = size; i--;) {
        double *const row = rows + i * width;
        for (size_t j = size; j < size + reads; j += TILE) {
            const tile rest = less_sum(row + j, row + i + 1, row + width + j, width, size - i - 1);
            FOR_PAIRS(p) ((pair *)(row + j))[p] = row[i] * rest.at[p];
        }
        for (size_t j = 0; j < reads; j++) solved[i * reads + j] = -row[size + j];
    }
}

sf_status sf_solve_elements(const sf_elements *system, double *solved)
{
    const size_t size = system->size, reads = system->reads, width = size + reads + TILE;
    const size_t each = size * width;
    double *const rows = calloc(system->elements * each + width, sizeof(double));
    if (!rows) return SF_NO_MEMORY;
    double *const column = rows + system->elements * each;
    for (size_t k = 0; k < system->entries; k++) rows[system->places[k]] += system->values[k];
    size_t done = 0;
    for (; done < system->elements && eliminate(rows + done * each, size, width, column); done++)
        substitute(rows + done * each, size, width, reads, solved + done * size * reads);
    free(rows);
    return done < system->elements ? SF_SINGULAR : SF_OK;
}
