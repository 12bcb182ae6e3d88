/* The interpreter. Each instruction works on a whole row, which spreads the cost of dispatch. */

/* Seasonal terms are the same in every lane, and then cost one call. */
static void map_row(double (*function)(double), vec *out, const vec *a)
{
    double first = a[0][0];
    bool uniform = true;
    FOR_GROUP
        uniform &= is_uniform(a[g], first);
    if (uniform) fill(out, GROUP, function(first));
    else
        FOR_GROUP
            out[g] = each_lane(function, a[g]);
}

static void run_tape(const block *owner, int section)
{
    const sf_program *program = owner->program;
    const sf_instruction *end = program->code + program->sections[section + 1];
    vec *rows = owner->registers;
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
                out[g] = a[g] * b[g] + c[g];
            break;
        case SF_MULSUB:
            FOR_GROUP
                out[g] = a[g] * b[g] - c[g];
            break;
        case SF_SUBMUL:
            FOR_GROUP
                out[g] = c[g] - a[g] * b[g];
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
            FOR_GROUP
                out[g] = vec_pow(a[g], b[g]);
            break;
        case SF_SQRT:
            FOR_GROUP
                out[g] = vec_sqrt(a[g]);
            break;
        case SF_LOG: map_row(log, out, a); break;
        case SF_EXP: map_row(exp, out, a); break;
        case SF_SIN: map_row(sin, out, a); break;
        case SF_COS: map_row(cos, out, a); break;
        }
    }
}

static void fire_pulses(const block *b, track *tr, uint32_t trains)
{
    for (int train = 0; trains; trains >>= 1, train++) {
        if (!(trains & 1)) continue;
        copy(b->state, tr->y, b->cells);
        run_tape(b, SF_PULSES + train);
        copy(tr->y, b->rates, b->cells);
    }
}
