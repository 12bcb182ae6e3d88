/* Choose the instruction set and the width of block, and set the floating-point mode. */
#include <fenv.h>

#include "flavours.h"

#if SF_X86
#include <xmmintrin.h>
/* Subnormals are flushed to zero, since they would slow the loop a hundredfold. All exceptions
 * are masked, and rounding is to nearest. */
static const uint64_t KERNEL_MODE = 0x9FC0;
static uint64_t get_mode(void) { return _mm_getcsr(); }
static void set_mode(uint64_t mode) { _mm_setcsr((unsigned)mode); }
#elif defined(__aarch64__)
static const uint64_t KERNEL_MODE = UINT64_C(1) << 24;
static uint64_t get_mode(void)
{
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static void set_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
static const uint64_t KERNEL_MODE = FE_TONEAREST;
static uint64_t get_mode(void) { return (uint64_t)fegetround(); }
static void set_mode(uint64_t mode) { fesetround((int)mode); }
#endif

static const double LARGEST_WIDE_RING = 1 << 26;
/* A step of a wide block takes about as long as one of this many narrow ones. */
enum { NARROW_BLOCKS_IN_A_WIDE = 5 };

sf_isa sf_best_isa(void)
{
#if SF_X86
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? SF_AVX512
                                                                                       : SF_AVX2;
#endif
    return SF_BASELINE;
}

bool sf_interrupted(sf_poller *poller)
{
    poller->work = 0;
    set_mode(poller->caller_mode);
    bool stop = poller->poll.interrupted(poller->poll.context);
    set_mode(KERNEL_MODE);
    return stop;
}

sf_poller sf_enter_kernel(sf_poll poll)
{
    sf_poller poller = {poll, get_mode(), 0};
    set_mode(KERNEL_MODE);
    return poller;
}

void sf_leave_kernel(const sf_poller *poller) { set_mode(poller->caller_mode); }

static const sf_flavour *flavour_for(const sf_job *job, const sf_cohort *cohort, int64_t members)
{
    static const sf_flavour *const flavours[][2] = {
        {&sf_baseline_narrow, &sf_baseline_wide},
#if SF_X86
        {&sf_avx2_narrow, &sf_avx2_wide},
        {&sf_avx2_narrow, &sf_avx512_wide},
#endif
    };
    const sf_flavour *narrow = flavours[job->isa][0];
    const sf_flavour *wide = flavours[job->isa][1];
    double ring =
        2.0 * sizeof(double) * cohort->plan->deepest * job->program->channels * wide->lanes;
    bool is_few = cohort->party_count == 1 && members <= NARROW_BLOCKS_IN_A_WIDE * narrow->lanes;
    return is_few || ring > LARGEST_WIDE_RING ? narrow : wide;
}

sf_status sf_run(const sf_job *job, const sf_route *route)
{
    sf_poller poller = sf_enter_kernel(job->poll);
    sf_status status = SF_OK;
    for (size_t i = 0; i < route->cohorts.count && !status; i++) {
        const sf_cohort *cohort = &route->cohorts.items[i];
        int64_t members = 0;
        for (int64_t p = 0; p < cohort->party_count; p++)
            members +=
                job->bounds[cohort->parties[p].timing + 1] - job->bounds[cohort->parties[p].timing];
        status = flavour_for(job, cohort, members)->run(job, cohort, members, &poller);
    }
    sf_leave_kernel(&poller);
    return status;
}
