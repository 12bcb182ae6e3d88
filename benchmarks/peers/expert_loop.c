/* The loop that an expert would write for one model: fixed-step RK4, vectorised over members, with
 * no error control and no summaries. Delays and the period are whole numbers of a leg, and the past
 * is constant. model.h gives the sizes and three functions; see with_expert_loop.py. */
#include <math.h>
#include <stdlib.h>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 64") for (int i = 0; i < (count); i++)
#define EACH_LANE _Pragma("GCC ivdep") for (int m = 0; m < LANES; m++)

#include "model.h"

typedef double row[LANES];
typedef struct {
    row value[CHANNELS], slope[CHANNELS];
} node;
typedef struct {
    row y[SIZE], h, own[OWN + 1];
} members;
typedef struct {
    double x[SIZE], own[OWN + 1], k[SIZE];
} lane;

INLINE lane lane_of(const members *all, int m)
{
    lane one = {0};
    EACH(i, SIZE) one.x[i] = all->y[i][m];
    EACH(i, OWN) one.own[i] = all->own[i][m];
    return one;
}

INLINE void record(const lane *one, node *now, int m)
{
    double value[CHANNELS], slope[CHANNELS];
    channels(one->own, one->x, one->k, value, slope);
    EACH(c, CHANNELS) now->value[c][m] = value[c], now->slope[c][m] = slope[c];
}

/* The rates at a node, which is then recorded. Each channel is read one delay ago, at `then`. */
INLINE lane open_step(const members *all, const node *then, node *now, double season, int m)
{
    lane one = lane_of(all, m);
    double lag[CHANNELS];
    EACH(c, CHANNELS) lag[c] = then->value[c][m];
    rates(one.own, season, one.x, lag, one.k);
    record(&one, now, m);
    return one;
}

INLINE void step(members *all, const node *then, node *now, const double *season, int m)
{
    const lane one = open_step(all, then, now, season[0], m);
    double h = all->h[m], middle[CHANNELS], late[CHANNELS], x[SIZE], b[SIZE], c[SIZE], d[SIZE];
    EACH(i, CHANNELS)
    {
        late[i] = then[1].value[i][m];
        middle[i] = 0.5 * (then[0].value[i][m] + late[i]) +
                    0.125 * h * (then[0].slope[i][m] - then[1].slope[i][m]);
    }
    EACH(i, SIZE) x[i] = one.x[i] + 0.5 * h * one.k[i];
    rates(one.own, season[1], x, middle, b);
    EACH(i, SIZE) x[i] = one.x[i] + 0.5 * h * b[i];
    rates(one.own, season[1], x, middle, c);
    EACH(i, SIZE) x[i] = one.x[i] + h * c[i];
    rates(one.own, season[2], x, late, d);
    EACH(i, SIZE) all->y[i][m] = one.x[i] + h * (1.0 / 6) * (one.k[i] + 2 * (b[i] + c[i]) + d[i]);
}

INLINE void fire(members *all, int m)
{
    lane one = lane_of(all, m);
    pulse(one.own, one.x);
    EACH(i, SIZE) all->y[i][m] = one.x[i];
}

/* `own` holds each member's step, then its parameters. `seasons` has a value for each half step of
 * a period. `out` gets the state just before every `every`th pulse. */
void solve(long count, int steps, int periods, int every, const double *start, const double *own,
           const double *seasons, double *out)
{
#ifdef __x86_64__
    const unsigned mode = _mm_getcsr(), flush_subnormals = 0x8040;
    _mm_setcsr(mode | flush_subnormals);
#endif
    enum { DEPTH = LEGS_IN_DELAY + 1 };
    node *ring = aligned_alloc(64, sizeof(node) * DEPTH * (steps + 1));
    _Alignas(64) members all;
    for (long first = 0; first < count; first += LANES) {
        for (int m = 0; m < LANES; m++) {
            EACH(i, SIZE) all.y[i][m] = start[(first + m) * SIZE + i];
            all.h[m] = own[(first + m) * (OWN + 1)];
            EACH(i, OWN) all.own[i][m] = own[(first + m) * (OWN + 1) + i + 1];
        }
        for (int j = 0; j < DEPTH * (steps + 1); j++) EACH_LANE
            {
                lane resting = lane_of(&all, m);
                record(&resting, ring + j, m);
            }
        for (int period = 0, leg = 0; period < periods; period++) {
            for (int part = 0; part < LEGS_IN_PERIOD; part++, leg++) {
                node *now = ring + leg % DEPTH * (steps + 1);
                const node *then = ring + (leg + 1) % DEPTH * (steps + 1);
                const double *season = seasons + 2 * part * steps;
                for (int j = 0; j < steps; j++, now++, then++, season += 2)
                    EACH_LANE step(&all, then, now, season, m);
                EACH_LANE open_step(&all, then, now, season[0], m);
            }
            for (int m = 0; m < LANES && (period + 1) % every == 0; m++) EACH(i, SIZE)
            out[((first + m) * (periods / every) + period / every) * SIZE + i] = all.y[i][m];
            EACH_LANE fire(&all, m);
        }
    }
    free(ring);
#ifdef __x86_64__
    _mm_setcsr(mode);
#endif
}
