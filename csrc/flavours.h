/* The code in lanes/ is compiled once for each instruction set and width of block. */
#ifndef SF_FLAVOURS_H
#define SF_FLAVOURS_H

#include "poller.h"
#include "route.h"

#if defined(__x86_64__)
#define SF_X86 1
#endif

typedef struct {
    int lanes;
    sf_status (*run)(const sf_job *job, const sf_cohort *cohort, int64_t members,
                     sf_poller *poller);
} sf_flavour;

extern const sf_flavour sf_baseline_narrow, sf_baseline_wide;
extern const sf_flavour sf_avx2_narrow, sf_avx2_wide, sf_avx512_wide;

#endif
