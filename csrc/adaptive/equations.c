/* Evaluate a routine: its sections, the past that they read, and the mixture in a slide. */
#include "operations.h"
#include "run.h"

#ifndef SF_COMPILED
void sf_execute(run *r, int32_t section)
{
    const sf_routine *routine = routine_of(r);
    const sf_instruction *end = routine->code + routine->sections[section + 1];
    double *v = r->registers;
    for (const sf_instruction *in = routine->code + routine->sections[section]; in < end; in++)
        v[in->out] =
            operate(routine->tables, (sf_opcode)in->op, v[in->a], v[in->b], v[in->c], v[in->d]);
}
#endif

void sf_load_time(run *r, double offset, bool reads_past, bool with_slopes)
{
    const sf_routine *routine = routine_of(r);
    r->registers[routine->at.time] = r->now.high + (r->now.low + offset);
    EACH(t, routine->taps) {
        if (routine->tap_list[t].varies) {
            sf_execute(r, SF_FIND_DELAYS + t);
            r->taps[t].delay = r->registers[routine->at.delay];
        }
        if (reads_past) sf_read_tap(r, t, offset, with_slopes);
    }
}

void sf_set_side(run *r, int32_t leader, double side)
{
    sides_of(r)[leader] = side;
    if (r->slide >= 0 && leader != r->slide) return;
    EACH(j, routine_of(r)->gaps)
        if (is_led(r, j)) sides_of(r)[j] = r->gaps[j].ties[side > 0];
}

/* Filippov's solution: the mixture of the two sides under which the gap stays as it is. */
void sf_find_drifts(run *r, int32_t section, double *drifts, double *rates)
{
    const int32_t count = drifts ? routine_of(r)->gaps : 0, n = rates ? routine_of(r)->unknowns : 0;
    if (r->slide < 0) {
        sf_execute(r, section);
        copy(drifts, gaps_of(r), count), copy(rates, rates_of(r), n);
        return;
    }
    const int32_t own_section = r->slide_order == 1 ? SF_FIND_DRIFTS : SF_FIND_BENDS;
    EACH(above, 2) {
        sf_set_side(r, r->slide, above ? 1 : -1);
        sf_execute(r, own_section);
        r->drifts[above] = gaps_of(r)[r->slide];
        if (count && section != own_section) sf_execute(r, section);
        if (!above) copy(drifts, gaps_of(r), count), copy(rates, rates_of(r), n);
    }
    double spread = r->drifts[0] - r->drifts[1];
    r->share = spread != 0 ? r->drifts[0] / spread : 0.5;
    EACH(j, count) drifts[j] += r->share * (gaps_of(r)[j] - drifts[j]);
    EACH(i, n) rates[i] += r->share * (rates_of(r)[i] - rates[i]);
}

/* If `forcing` is not NULL, it holds the forcing that was found at this offset before. */
void sf_find_rates_with(run *r, double offset, const double *forcing, double *rates)
{
    sf_load_time(r, offset, true, r->slide >= 0);
    if (r->slide >= 0) {
        sf_find_drifts(r, SF_FIND_DRIFTS, NULL, rates);
        return;
    }
    if (forcing) copy(forcing_of(r), forcing, forcing_count(r));
    else sf_execute(r, SF_FIND_FORCING);
    sf_execute(r, SF_FIND_RATES);
    copy(rates, rates_of(r), routine_of(r)->unknowns);
}
