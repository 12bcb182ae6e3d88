/* The mesh of one timing, and the windows of its run. Plans and the adaptive driver share them. */
#ifndef SF_WINDOWS_H
#define SF_WINDOWS_H

#include "seirs.h"

typedef struct {
    sf_mesh mesh;
    sf_tap taps[SF_MOST_TAPS];
    sf_train trains[SF_MOST_TRAINS];
} sf_timed_mesh;

/* Fills in what the timing gives. The rest of `timed->mesh` is the caller's. */
void sf_set_timing(sf_timed_mesh *timed, const sf_timings *all, int64_t timing);

/* The windows' edges lie a whole number of lengths from the origin. */
typedef struct {
    double origin, length;
    bool follows_period; /* then the length is that period */
    bool is_periodic;    /* so are the equations, once one-off events are over */
    double season;       /* the longest wave or interval between pulses */
    double last_event;   /* for which an outcome must wait; it may lie past the end */
    double last_in_run;  /* of all that happens only once */
} sf_windows;

sf_windows sf_choose_windows(const sf_mesh *mesh);

static inline double sf_edge(const sf_windows *windows, double number)
{
    return windows->origin + number * windows->length;
}

static inline double sf_edges_until(const sf_windows *windows, double time)
{
    return (time - windows->origin) / windows->length;
}

#endif
