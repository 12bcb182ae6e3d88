/* Breaking points: the start, pulses, switches, marks, knots of the past, and their echoes. */
#ifndef SF_BREAKS_H
#define SF_BREAKS_H

#include "list.h"
#include "plan.h"
#include "windows.h"

/* When times merge, the higher rank gives the time. */
typedef enum { SF_ECHO, SF_EDGE, SF_EVENT, SF_START } sf_rank;

typedef struct {
    double time;
    uint32_t pulses;
    int8_t order, rank;
    bool opens_window;
} sf_break;

typedef struct {
    /* Ascending. They stop at the end of the run, or of the first window that all later ones
     * repeat, whichever comes first. */
    SF_LIST(sf_break) points;
    sf_windows windows; /* whose length is that of one part */
    double steady_from; /* windows that start after this have the same breaks */
    int32_t parts;      /* windows in a period */
} sf_breaks;

void sf_find_breaks(const sf_mesh *mesh, sf_budget *budget, sf_breaks *breaks);

/* A delay this short cannot be told from zero: its echo would merge with its source. */
static inline bool sf_is_instant(const sf_tap *tap, double resolution)
{
    return tap->length <= 2 * resolution;
}

#endif
