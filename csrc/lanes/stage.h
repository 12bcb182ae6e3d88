/* What the RK4 loop works on.
 *
 * Compiled code passes constants for the program, the loop and the width. All is then inlined, the
 * loops over rows unroll, and the stage's arrays become registers. */

#if UNROLLS_ROWS
#define FOR_ROWS(i, count)                                                                         \
    UNROLLED                                                                                       \
    for (int i = 0; i < (count); i++)
#define FOR_VECTORS_AT_LENGTH FOR_VECTORS
#else
#define FOR_ROWS(i, count) for (int i = 0; i < (count); i++)
/* For a long body, of which the tape's eight copies would only slow the build. */
#define FOR_VECTORS_AT_LENGTH(g, s) ROLLED for (int g = 0; g < (s)->width; g++)
#endif
#define FOR_VECTORS(g, s)                                                                          \
    UNROLLED                                                                                       \
    for (int g = 0; g < (s)->width; g++)
/* Each vector g of each compartment, whose place in the stage's own arrays is c. */
#define FOR_CELLS(c, g, s)                                                                         \
    FOR_ROWS(row, (s)->program->compartments) UNROLLED                                             \
    for (int g = 0, c = row * (s)->width; g < (s)->width; g++, c++)

/* `width` vectors of a block, on their way through a batch. */
typedef struct {
    const sf_program *program;
    sf_loop loop;
    bool is_paced;
    int width;
    track tr; /* copies, whose rows begin at the first of those vectors */
    batch in;
    const sf_lookup *lookups; /* this step's: [midpoint, end][tap] */
    const double *weights;
    const vec *terms; /* at the time of the stage */
    /* Rows of `width` vectors. The equations read x and lag, and write k and channel. */
    vec *x, *k, *lag, *channel;
    vec *y;        /* at the step's start */
    vec *sum;      /* of the stages' slopes so far, by their weights */
    vec *k4;       /* the last stage's slope. It takes the place of the sum. */
    vec *readings; /* from the ring, by [stage][lag] */
    /* The constants of those vectors side by side, or NULL. In their rows, a large model's would
     * crowd a few sets of the cache. */
    vec *packed;
    int packed_count;
} stage;

/* A section of the tape, interpreted or compiled. It is not given the stage, since a compiler
 * would then forget which of its fields are constants. */
typedef void section_code(const sf_program *program, vec *registers, const vec *constants,
                          const vec *terms, bool shares_terms);
typedef struct {
    section_code *rates, *channels, *node;
} equations;

typedef enum { MIDPOINT, END } place_in_step;

/* A vector in one of the stage's own arrays. AT finds one in the block's. */
INLINE ptrdiff_t own(const stage *s, ptrdiff_t row, int g) { return row * s->width + g; }

INLINE const sf_lookup *lookup_of(const stage *s, int l, place_in_step place)
{
    return s->lookups + (int)place * s->program->taps + s->program->lag_tap[l];
}

/* The row of values that lag l finds at a node. The row of slopes follows it. */
INLINE const vec *recorded(const stage *s, int l, size_t node)
{
    return ring_node(&s->tr, s->program->channels, node) + 2 * s->program->lag_channel[l] * GROUP;
}

INLINE void run(const stage *s, section_code *code)
{
    code(s->program, s->x, s->packed ? s->packed : s->in.constants, s->terms, s->in.shares_terms);
}

INLINE void pack_constants(const stage *s)
{
    for (int i = 0; i < s->packed_count; i++) s->packed[i] = s->in.constants[i * GROUP];
}

/* Of the present step, to which a paced stage has moved its rows. */
INLINE vec duration(const stage *s, const sf_step *step, int g)
{
    return s->is_paced ? s->in.lengths[g] : spread(step->h);
}

INLINE vec half_of(const stage *s, const sf_step *step, int g)
{
    return s->is_paced ? 0.5 * s->in.lengths[g] : spread(step->half);
}

INLINE vec sixth_of(const stage *s, const sf_step *step, int g)
{
    return s->is_paced ? (1.0 / 6) * s->in.lengths[g] : spread(step->sixth);
}

INLINE vec start_of(const stage *s, const sf_step *step, int g)
{
    return s->is_paced ? s->in.times[g] : spread(s->in.start + step->offset);
}

INLINE bool is_padded(const stage *s) { return s->is_paced && s->in.roughness_weights; }

INLINE void load_cells(const stage *s, vec *to, const vec *from, int rows)
{
    FOR_ROWS(i, rows)
        FOR_VECTORS(g, s) to[own(s, i, g)] = from[AT(i)];
}

INLINE void store_cells(const stage *s, vec *to, const vec *from, int rows)
{
    FOR_ROWS(i, rows)
        FOR_VECTORS(g, s) to[AT(i)] = from[own(s, i, g)];
}

INLINE int terms_at_a_time(const stage *s)
{
    return s->program->terms * (s->in.shares_terms ? 1 : GROUP);
}

/* `registers` holds x, k, lag and channel, as the tape's do. `scratch` has two rows for each
 * compartment, and three for each lag. */
INLINE stage stage_in(vec *registers, vec *scratch, const sf_program *program, sf_loop loop,
                      int width)
{
    const int cells = program->compartments * width;
    stage s = {.program = program, .loop = loop, .is_paced = loop >= SF_PACED, .width = width};
    s.x = registers, s.k = s.x + cells, s.lag = s.k + cells;
    s.channel = s.lag + program->lags * width;
    s.y = scratch, s.sum = s.k4 = s.y + cells, s.readings = s.sum + cells;
    return s;
}

INLINE void move_to_next_step(stage *s)
{
    s->tr.head++;
    if (s->is_paced) s->in.times += GROUP, s->in.lengths += GROUP;
}

/* The same stage, for the block's vectors from `first` on. */
INLINE stage at_vector(stage s, ptrdiff_t first)
{
    s.tr.y += first, s.tr.k += first, s.tr.lag += first, s.tr.ring += first;
    s.tr.high += first, s.tr.low += first, s.tr.roughness += first, s.tr.trail += first;
    s.tr.peak += first, s.tr.peak_time += first, s.in.constants += first;
    if (s.is_paced)
        s.tr.ring_times += first, s.in.times += first, s.in.lengths += first, s.in.delays += first;
    if (is_padded(&s))
        s.tr.bookmarks += first, s.tr.last_read += first, s.in.roughness_weights += first;
    if (!s.in.shares_terms) s.terms += first;
    if (!first || !s.in.shares_constants) pack_constants(&s);
    return s;
}
