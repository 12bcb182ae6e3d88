/* The interpreter. Each instruction works on a whole row, which spreads the cost of dispatch. */

#include "../tables.h"

/* These take functions of t, which neighbouring lanes most often share. */
static __attribute__((noinline)) void apply_by_lane(const sf_program *program, int32_t op, vec *out,
                                                    const vec *a, const vec *b)
{
    double last = NAN, result = NAN;
    for (int g = 0; g < GROUP; g++)
        for (int lane = 0; lane < WIDTH; lane++) {
            if (a[g][lane] != last) {
                last = a[g][lane];
                result = op == SF_FLOOR ? floor(last)
                                        : sf_look_up(program->tables + (size_t)b[g][lane], last);
            }
            out[g][lane] = result;
        }
}

static void run_tape(const sf_program *program, vec *rows, int section)
{
    const sf_instruction *end = program->code + program->sections[section + 1];
    for (const sf_instruction *next = program->code + program->sections[section]; next < end;
         next++) {
        vec *out = rows + next->out * GROUP;
        const vec *a = rows + next->a * GROUP, *b = rows + next->b * GROUP,
                  *c = rows + next->c * GROUP;
        switch ((sf_opcode)next->op) {
        case SF_COPY:
            FOR_GROUP
                out[g] = a[g];
            break;
        case SF_ADD:
            FOR_GROUP
                out[g] = a[g] + b[g];
            break;
        case SF_SUB:
            FOR_GROUP
                out[g] = a[g] - b[g];
            break;
        case SF_MUL:
            FOR_GROUP
                out[g] = a[g] * b[g];
            break;
        case SF_DIV:
            FOR_GROUP
                out[g] = a[g] / b[g];
            break;
        case SF_NEG:
            FOR_GROUP
                out[g] = -a[g];
            break;
        case SF_MULADD:
            FOR_GROUP
                out[g] = fused(a[g], b[g], c[g]);
            break;
        case SF_MULSUB:
            FOR_GROUP
                out[g] = fused_less(a[g], b[g], c[g]);
            break;
        case SF_SUBMUL:
            FOR_GROUP
                out[g] = less_fused(a[g], b[g], c[g]);
            break;
        case SF_MIN:
            FOR_GROUP
                out[g] = vec_min(a[g], b[g]);
            break;
        case SF_MAX:
            FOR_GROUP
                out[g] = vec_max(a[g], b[g]);
            break;
        case SF_BELOW:
            FOR_GROUP
                out[g] = vec_below(a[g], b[g], c[g], rows[AT(next->d)]);
            break;
        case SF_POW:
            if (GROUP == 1) *out = vec_pow(*a, *b);
            for (int g = 1; g < GROUP; g += 2)
                pow_of_pair(out + g - 1, a[g - 1], a[g], b[g - 1], b[g]);
            break;
        case SF_SQRT:
            FOR_GROUP
                out[g] = vec_sqrt(a[g]);
            break;
        case SF_LOG:
            FOR_GROUP
                out[g] = vec_log(a[g]);
            break;
        case SF_EXP:
            FOR_GROUP
                out[g] = vec_exp(a[g]);
            break;
        case SF_SIN:
            FOR_GROUP
                out[g] = vec_sin(a[g]);
            break;
        case SF_COS:
            FOR_GROUP
                out[g] = vec_cos(a[g]);
            break;
        case SF_TANH:
            FOR_GROUP
                out[g] = vec_tanh(a[g]);
            break;
        case SF_FLOOR:
        case SF_LOOKUP: apply_by_lane(program, next->op, out, a, b); break;
        }
    }
}

INLINE void load_terms(const sf_program *program, vec *registers, const vec *terms, bool are_shared)
{
    vec *rows =
        registers + (2 * program->compartments + program->lags + 2 * program->channels) * GROUP;
    for (int i = 0; i < program->terms; i++)
        FOR_GROUP
            rows[AT(i)] = term(terms, are_shared, i, g);
}

/* The tape finds the constants among its registers. */
#define TAPE_SECTION(name, index)                                                                  \
    INLINE void name(const sf_program *program, vec *registers,                                    \
                     __attribute__((unused)) const vec *constants, const vec *terms,               \
                     bool shares_terms)                                                            \
    {                                                                                              \
        load_terms(program, registers, terms, shares_terms);                                       \
        run_tape(program, registers, index);                                                       \
    }
TAPE_SECTION(tape_rates, SF_RATES)
TAPE_SECTION(tape_channels, SF_CHANNELS)
TAPE_SECTION(tape_node, SF_NODE)

static __attribute__((noinline)) void interpret(const block *b, sf_loop loop, track *tr,
                                                const batch *in)
{
    static const equations tape = {tape_rates, tape_channels, tape_node};
    const sf_program program = *b->program;
    stage s = stage_in(b->state, b->scratch, &program, loop, GROUP);
    /* Twice, since the compiler would otherwise ask again for every vector. */
    if (s.is_paced) s.is_paced = true, advance(s, &tape, tr, in);
    else s.is_paced = false, advance(s, &tape, tr, in);
}

/* `where` is a row that is 1 in the lanes that fire, or NULL for all. */
static void fire_pulses(const block *b, track *tr, uint32_t trains, const vec *where)
{
    const sf_program *program = b->program;
    for (int train = 0; trains; trains >>= 1, train++) {
        if (!(trains & 1)) continue;
        copy(b->state, tr->y, b->cells);
        run_tape(program, b->state, SF_PULSES + train);
        const int32_t *section = program->sections + SF_PULSES + train;
        for (int32_t at = section[0]; at < section[1]; at++) {
            const int32_t changed = program->code[at].out - program->compartments;
            if (changed >= program->compartments) continue;
            vec *y = tr->y + changed * GROUP, *after = b->rates + changed * GROUP;
            if (!where) copy(y, after, GROUP);
            else
                FOR_GROUP
                    y[g] = pick(less(spread(0), where[g]), after[g], y[g]);
        }
    }
}

INLINE bool has_switches(const block *b)
{
    return b->program->sections[SF_SWITCHES] < b->program->sections[SF_SWITCHES + 1];
}

/* The row of times at which the tape reads them. */
INLINE vec *switch_times(const block *b) { return b->times + GROUP; }
