/* The code in lanes/ is compiled once for each instruction set and width of block. */
#ifndef SF_FLAVOURS_H
#define SF_FLAVOURS_H

#include "plan.h"

#if defined(__x86_64__)
#define SF_X86 1
#endif

/* Counts the work since the caller was last asked whether to go on. */
typedef struct {
    sf_poll poll;
    uint64_t caller_mode;
    int64_t work;
} sf_watch;

enum { SF_WORK_PER_POLL = 1 << 23 };
bool sf_interrupted(sf_watch *watch);

typedef struct {
    int lanes;
    sf_status (*run)(const sf_job *job, const sf_group *group, sf_watch *watch);
} sf_flavour;

extern const sf_flavour sf_baseline_narrow, sf_baseline_wide;
extern const sf_flavour sf_avx2_narrow, sf_avx2_wide, sf_avx512_wide;

#endif
