/* The thresholds' collocation, solved for each element in terms of the earlier ones. */
#ifndef SF_ELEMENTS_H
#define SF_ELEMENTS_H

#include "seirs.h"

#include <stddef.h>

/* An element has `size` rows. Each holds the coefficients of the element's own `size` unknowns,
 * those of the `reads` earlier ones that it uses, and then this many zeros. */
enum { SF_ELEMENT_PADDING = 8 };

typedef struct {
    size_t elements, size, reads, entries;
    const int64_t *places; /* of the entries, counted through all rows; those in one place add up */
    const double *values;
} sf_elements;

/* `solved` is [element][own unknown][earlier unknown]. */
sf_status sf_solve_elements(const sf_elements *system, double *solved);

#endif
