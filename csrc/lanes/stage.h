/* What the RK4 loop works on.
 *
 * Compiled code passes constants for the program, the loop and the width. All is then inlined, the
 * loops over rows unroll, and the stage's arrays become registers. */

#if UNROLLS_ROWS
#define FOR_ROWS(i, count)                                                                         \
    UNROLLED                                                                                       \
    for (int i = 0; i < (count); i++)
#else
#define FOR_ROWS(i, count) for (int i = 0; i < (count); i++)
#endif
#define FOR_VECTORS(g, s)                                                                          \
    UNROLLED                                                                                       \
    for (int g = 0; g < (s)->width; g++)
#define FOR_PARTS(first, s) ROLLED for (ptrdiff_t first = 0; first < GROUP; first += (s)->width)

/* `width` vectors of a block, on their way through a step. */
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
    vec *kept;           /* the slopes of the stage before */
    vec *sum, *fourth_x; /* what the first half of a step leaves for the second */
    vec *readings;       /* from the ring, by [stage][lag], in rows as wide as the block */
    /* One vector's constants side by side, or NULL. In their rows, a large model's would crowd a
     * few sets of the cache. */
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

/* Each stage waits for the one before. In a small model half a step is short enough that the
 * processor meanwhile begins on the next vector, so all take that half first. With more
 * compartments, or AVX-512's registers, it is quicker not to store what lies between. */
enum { MOST_COMPARTMENTS_TO_SPLIT = 6 };

INLINE bool is_split(const stage *s)
{
    return WIDTH < 8 && s->width < GROUP && s->program->compartments <= MOST_COMPARTMENTS_TO_SPLIT;
}

INLINE void run(const stage *s, section_code *code)
{
    code(s->program, s->x, s->packed ? s->packed : s->in.constants, s->terms, s->in.shares_terms);
}

INLINE void pack_constants(const stage *s)
{
    for (int i = 0; i < s->packed_count; i++) s->packed[i] = s->in.constants[i * GROUP];
}

INLINE vec duration(const stage *s, double planned, int g)
{
    return s->is_paced ? planned * s->in.pace[g] : spread(planned);
}

INLINE vec time_at(const stage *s, double offset, int g)
{
    if (!s->is_paced) return spread(s->in.start + offset);
    return fused(spread(offset), s->in.pace[g], s->in.origin[g]);
}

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

/* `registers` holds x, k, lag and channel, as the tape's do. `carried` has room for the sum, the
 * fourth x and the readings, all as wide as the block. */
INLINE stage stage_in(vec *registers, vec *kept, vec *carried, const sf_program *program,
                      sf_loop loop, int width)
{
    const int n = program->compartments, lags = program->lags;
    stage s = {.program = program, .loop = loop, .is_paced = loop >= SF_PACED, .width = width};
    s.x = registers, s.k = s.x + n * width, s.lag = s.k + n * width;
    s.channel = s.lag + lags * width;
    s.kept = kept;
    s.sum = carried, s.readings = carried + 2 * n * GROUP;
    s.fourth_x = is_split(&s) ? carried + n * GROUP : s.x;
    return s;
}

/* The same stage, for the block's vectors from `first` on. */
INLINE stage at_vector(stage s, ptrdiff_t first)
{
    s.tr.y += first, s.tr.k += first, s.tr.lag += first, s.tr.ring += first;
    s.tr.high += first, s.tr.low += first, s.tr.roughness += first, s.tr.trail += first;
    s.tr.peak += first, s.tr.peak_time += first, s.readings += first;
    if (is_split(&s))
        s.sum += first * s.program->compartments, s.fourth_x += first * s.program->compartments;
    s.in.constants += first;
    if (s.is_paced)
        s.tr.ring_times += first, s.in.origin += first, s.in.pace += first, s.in.delays += first;
    if (!s.in.shares_terms) s.terms += first;
    return s;
}

/* The same, ready for the equations. Constants that all share are packed once for a batch. */
INLINE stage with_constants(stage s, ptrdiff_t first)
{
    s = at_vector(s, first);
    if (!s.in.shares_constants) pack_constants(&s);
    return s;
}
