/* The RK4 loop, made once for the tape and once for each model of the catalogue. */

/* How the stages read a discrete delay. */
typedef enum { CLASSICAL, MATCHED, IMPLICIT } scheme;

/* The vectors of a row that take their steps together. */
typedef struct {
    int first, end;
} row_part;
#define FOR_PART UNROLLED for (int g = p.first; g < p.end; g++)

INLINE void raise_peak(track *tr, int g, vec value, vec time)
{
    mask higher = less(tr->peak[g], value);
    tr->peak[g] = pick(higher, value, tr->peak[g]);
    tr->peak_time[g] = pick(higher, time, tr->peak_time[g]);
}

INLINE void watch_peak(track *tr, int g, vec y0, vec k0, vec y1, vec k1, double time, double h)
{
    mask turns = less(spread(0), k0) & less(k1, spread(0));
    if (any(turns)) {
        vec share, top = crest(y0, k0, y1, k1, h, &share);
        raise_peak(tr, g, pick(turns, top, y0), time + h * share);
    }
    raise_peak(tr, g, y1, spread(time + h));
}

INLINE void read_step(const track *tr, int channels, size_t head, const sf_lookup *lookup,
                      const double *weights, int channel, vec *out, const row_part p)
{
    const double *w = weights + lookup->weights;
    const vec *from = ring_node(tr, channels, head - (size_t)lookup->back) + 2 * channel * GROUP;
    if (lookup->count == 1) {
        FOR_PART
            out[g] = from[g];
        return;
    }
    const vec *to = ring_node(tr, channels, head - (size_t)lookup->back + 1) + 2 * channel * GROUP;
    FOR_PART
        out[g] = w[0] * from[g] + w[1] * from[GROUP + g] + w[2] * to[g] + w[3] * to[GROUP + g];
}

INLINE void read_span(const track *tr, int channels, size_t head, const sf_lookup *lookup,
                      const double *weights, int channel, vec *out, const row_part p)
{
    vec values[GROUP], slopes[GROUP];
    FOR_PART
        values[g] = slopes[g] = spread(0);
    for (size_t j = 0; j < (size_t)lookup->count; j++) {
        const double *w = weights + lookup->weights + 2 * j;
        const vec *node =
            ring_node(tr, channels, head - (size_t)lookup->back + j) + 2 * channel * GROUP;
        FOR_PART
            values[g] += w[0] * node[g], slopes[g] += w[1] * node[GROUP + g];
    }
    FOR_PART
        out[g] = values[g] + slopes[g];
}

#define PASTE(a, b) a##_##b
#define NAMED(a, b) PASTE(a, b)

#define MODEL tape
#define INTERPRETED 1
#include "rk4.h"
#undef INTERPRETED

#if WITH_NATIVE
#define INTERPRETED 0
#include "native_models.h"
#endif

static stepper *stepper_for(const sf_program *program)
{
#if WITH_NATIVE
    if (program->native >= 0) return native_steppers[program->native];
#endif
    (void)program;
    return tape_advance;
}
