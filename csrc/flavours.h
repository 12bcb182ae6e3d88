/* The code in lanes/ is compiled once for each instruction set and width of block. */
#ifndef SF_FLAVOURS_H
#define SF_FLAVOURS_H

#include "route.h"

#if defined(__x86_64__)
#define SF_X86 1
#endif

/* Counts the work since the caller was last asked whether to go on. */
typedef struct {
    sf_poll poll;
    uint64_t caller_mode;
    int64_t work;
} sf_poller;

enum { SF_WORK_PER_POLL = 1 << 23 };
bool sf_interrupted(sf_poller *poller);

typedef struct {
    int lanes;
    sf_status (*run)(const sf_job *job, const sf_cohort *cohort, int64_t members,
                     sf_poller *poller);
} sf_flavour;

extern const sf_flavour sf_baseline_narrow, sf_baseline_wide;
extern const sf_flavour sf_avx2_narrow, sf_avx2_wide, sf_avx512_wide;

#endif
