/* Step functions with many steps. */
#ifndef SF_TABLES_H
#define SF_TABLES_H

#include <stddef.h>

/* A table is its count of edges, the edges, and a value before each and after the last. */
static inline double sf_look_up(const double *table, double x)
{
    const size_t count = (size_t)table[0];
    const double *edges = table + 1;
    size_t low = 0, high = count;
    while (low < high) {
        const size_t middle = (low + high) / 2;
        if (edges[middle] <= x) low = middle + 1;
        else high = middle;
    }
    return edges[count + low];
}

#endif
