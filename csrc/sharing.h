/* Outline the plans of many timings, and find those that can share one. */
#ifndef SF_SHARING_H
#define SF_SHARING_H

#include "route.h"

/* Timings that can share a plan. */
typedef struct {
    int64_t count;
    int64_t leader; /* whose plan it is, or begins as */
    bool is_padded;
} sf_company;

/* What the outline of one timing showed. */
typedef struct {
    int64_t company; /* -1 if it needs a plan of its own */
    size_t first_stretch, stretch_count;
    double window_length, memory;
} sf_finding;

/* The caller frees the three arrays, even after a failure. */
typedef struct {
    int64_t count; /* of the timings from the request's first on, for which there is room */
    sf_finding *findings;
    sf_company *companies;
    size_t company_count;
    sf_stretch *stretches;
} sf_sharing;

/* Fewer timings than this would leave a wide block too empty. */
enum { SF_FEWEST_SHARING = 3 };

sf_status sf_find_sharing(const sf_request *request, sf_sharing *sharing);

#endif
