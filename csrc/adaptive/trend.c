/* Follow the infection through a member's run, and judge it by the rules in outcome.c. */
#include "observer.h"

enum { LAST = SF_SPANS - 1 };
/* So many looks a step find a peak to about a thousandth of its swing. */
enum { LOOKS = 4 };
/* A turn smaller than this many times the steps' tolerance may be their error. */
static const double STILL = 2;
/* A margin drifts if it falls by this share of its range, and may go on for so many spans. */
static const double DRIFTING = 0.3, ENDLESS = 3e4;

static int32_t rows_of(const run *r) { return routine_of(r)->compartments + 1; }

static double per_head(const run *r, const double *state)
{
    const sf_job *job = r->task->job;
    if (!job->program->scale_free)
        return 1 / job->population.data[r->member * job->population.member];
    double total = 0;
    EACH(i, routine_of(r)->compartments) total += plays(r, i, SF_COUNTER) ? 0 : state[i];
    return 1 / total;
}

static void tabulate(const run *r, const double *state, double share, double *rows)
{
    const int32_t n = routine_of(r)->compartments;
    EACH(i, n) rows[i] = state[i] * (r->task->job->program->scale_free ? share : 1);
    rows[n] = state[n] * share;
}

static void choose_windows(trend *t, const run *r)
{
    const sf_mesh *mesh = r->task->mesh;
    sf_timed_mesh timed;
    timed.mesh = *mesh;
    sf_set_timing(&timed, r->task->timings, r->timing);
    t->grid = sf_choose_windows(&timed.mesh);
    t->first_edge = floor(sf_edges_until(&t->grid, mesh->start + r->resolution)) + 1;
    const double last_edge = floor(sf_edges_until(&t->grid, mesh->end + r->resolution));
    t->windows = (int64_t)(last_edge - t->first_edge) + 1;
    t->span_length = t->windows < 2 * SF_SPANS ? 1 : t->windows / (2 * SF_SPANS);
}

/* The span that holds the present window: -1 before the first, and SF_SPANS after the last. */
static int32_t find_span(const trend *t)
{
    const int64_t place = t->done - (t->windows - SF_SPANS * t->span_length);
    return place < 0 ? -1 : (int32_t)(place / t->span_length);
}

void sf_begin_trend(observer *o, const run *r)
{
    trend *t = &o->trend;
    choose_windows(t, r);
    t->done = 0, t->span = find_span(t);
    t->infection = t->most_infection =
        o->state[routine_of(r)->compartments] * per_head(r, o->state);
    t->least_infection = t->infection > 0 ? t->infection : INFINITY;
    t->turns = (turns){.seen = NAN, .last_peak = NAN};
    EACH(i, rows_of(r)) t->heights[i] = 0;
    EACH(i, SF_SPANS * rows_of(r)) t->least[i] = INFINITY, t->most[i] = -INFINITY, t->fading[i] = 0;
    EACH(i, (SF_SPANS + 1) * margin_count(r))
        t->nearest[i] = INFINITY, t->furthest[i] = -INFINITY, t->events[i] = 0;
}

double sf_window_end(const observer *o)
{
    const trend *t = &o->trend;
    return t->done < t->windows ? sf_edge(&t->grid, t->first_edge + (double)t->done) : INFINITY;
}

static void count_turn(turns *t, double infection, double still)
{
    const bool rises = t->seen * (1 + still) < infection, falls = infection * (1 + still) < t->seen;
    t->upturns += rises && t->slope < 0;
    if (falls && t->slope > 0) {
        t->higher_peaks += t->last_peak * SF_CLEARLY < t->seen;
        t->lower_peaks += t->seen * SF_CLEARLY < t->last_peak;
        t->last_peak = t->seen;
    }
    if (rises || falls) t->slope = rises - falls;
    if (rises || falls || !((infection - t->seen) * t->slope < 0)) t->seen = infection;
}

/* A share of a changing total does not turn where the amount does, so it is sampled. */
static void widen_by_shares(observer *o, const run *r, int32_t span, double from, double to)
{
    trend *t = &o->trend;
    const int32_t n = routine_of(r)->compartments;
    double *least = t->least + span * (n + 1), *most = t->most + span * (n + 1), rows[n + 1];
    EACH(k, LOOKS + 1) {
        rows[n] = 0;
        EACH(i, n) {
            rows[i] = value_at(r->polynomial + i * TERMS, from + (to - from) * k / LOOKS);
            rows[n] += plays(r, i, SF_INFECTIOUS) ? rows[i] : 0;
        }
        tabulate(r, rows, per_head(r, rows), rows);
        EACH(i, n + 1) least[i] = smaller(rows[i], least[i]), most[i] = larger(rows[i], most[i]);
        count_turn(&t->turns, rows[n], STILL * r->tol);
    }
}

static void widen(observer *o, const run *r, int32_t span, double share)
{
    trend *t = &o->trend;
    const int32_t n = routine_of(r)->compartments;
    const double unit = r->task->job->program->scale_free ? share : 1;
    double *least = t->least + span * (n + 1), *most = t->most + span * (n + 1);
    EACH(i, n + 1) {
        const double factor = i < n ? unit : share;
        const double once = i == n || plays(r, i, SF_CARRIER) ? t->heights[i] : o->state[i];
        least[i] = smaller((t->grid.follows_period ? once : o->low[i]) * factor, least[i]);
        most[i] = larger((t->grid.follows_period ? once : o->high[i]) * factor, most[i]);
    }
    const double still = STILL * r->tol;
    if (t->grid.follows_period) {
        count_turn(&t->turns, t->heights[n] * share, still);
        return;
    }
    const double turn = o->high[n] > larger(o->first[n], o->state[n]) ? o->high[n] : o->low[n];
    count_turn(&t->turns, o->first[n] * share, still);
    if (turn != o->first[n]) count_turn(&t->turns, turn * share, still);
    count_turn(&t->turns, o->state[n] * share, still);
}

static void note_margins(trend *t, const run *r, int32_t span, const double *margins)
{
    EACH(j, margin_count(r)) {
        const int32_t at = span * margin_count(r) + j;
        t->nearest[at] = smaller(margins[j], t->nearest[at]);
        t->furthest[at] = larger(margins[j], t->furthest[at]);
    }
}

static void end_window(observer *o, run *r, double step_share, double share)
{
    trend *t = &o->trend;
    const int32_t n = routine_of(r)->compartments, span = t->span;
    const double total = fabs(o->state[n]), infection = total * share;
    if (total > SF_UNDERFLOW) {
        t->least_infection = smaller(infection, t->least_infection);
        if (total < SF_NEARLY_GONE || infection < SF_PLUNGE * t->infection) {
            memmove(t->fading, t->fading + n + 1, LAST * (size_t)(n + 1) * sizeof(double));
            tabulate(r, o->state, share, t->fading + LAST * (n + 1));
            t->fading[SF_SPANS * (n + 1) - 1] = infection;
        }
    }
    t->infection = infection;
    if (span >= 0 && t->grid.follows_period) widen(o, r, span, share);
    EACH(i, n + 1) t->heights[i] = 0;
    t->done++, t->span = find_span(t);
    if (t->span == span) return;
    EACH(j, routine_of(r)->gaps) t->events[(span + 1) * margin_count(r) + j] = r->gaps[j].events;
    if (span < 0) return;
    tabulate(r, o->state, share, t->last + span * (n + 1));
    if (!routine_of(r)->gaps) return;
    double *margins = r->margins + SAMPLES * margin_count(r);
    sf_find_margins(r, step_share, margins);
    note_margins(t, r, span, margins);
}

/* After each part of a step, between those shares of it. */
void sf_follow_trend(observer *o, run *r, double from, double to, bool ends_window)
{
    trend *t = &o->trend;
    if (!r->task->is_judged) {
        t->done += ends_window;
        return;
    }
    const int32_t n = routine_of(r)->compartments, span = t->span;
    const double share = per_head(r, o->state);
    t->most_infection = larger(o->high[n] * share, t->most_infection);
    if (span >= 0 && span < SF_SPANS) {
        if (t->grid.follows_period)
            EACH(i, n + 1) t->heights[i] = larger(larger(o->high[i], -o->low[i]), t->heights[i]);
        else if (r->task->job->program->scale_free) widen_by_shares(o, r, span, from, to);
        else widen(o, r, span, share);
        if (routine_of(r)->gaps && from == 0) note_margins(t, r, span, r->margins);
    }
    if (ends_window) end_window(o, r, to, share);
}

/* Whether a margin that met no event in the spans is on its way to one. */
static bool is_closing(const trend *t, int32_t count, int32_t j)
{
    const double *near = t->nearest + j, *far = t->furthest + j;
    const double earlier = near[count] - near[2 * count], later = near[2 * count] - near[3 * count];
    const double top = larger(far[count], larger(far[2 * count], far[3 * count]));
    if (!(earlier > 0 && later > 0 && earlier + later > DRIFTING * (top - near[3 * count])))
        return false;
    const double spans = later < earlier ? smaller(later / (earlier - later), ENDLESS) : ENDLESS;
    return later * spans > near[3 * count] * (1 - DRIFTING);
}

/* A test that is flat for a span shows no approach to its level, so the edges must show it. */
static bool has_flat_test(const trend *t, const run *r)
{
    EACH(j, routine_of(r)->gaps)
        EACH(span, is_switch(r, j) ? SF_SPANS : 0) {
            const int32_t at = span * margin_count(r) + j;
            if (t->furthest[at] - t->nearest[at] <= r->leeways[j]) return true;
        }
    return false;
}

/* What was seen holds only while the switches and triggers go on as they did. */
static bool may_yet_change(observer *o, run *r, bool is_extinct)
{
    const trend *t = &o->trend;
    const sf_routine *routine = routine_of(r);
    const int32_t count = margin_count(r);
    if (!routine->gaps) return false;
    sf_look_at_gaps(r);
    /* The gaps as they will be without infection. */
    EACH(i, routine->compartments) r->registers[i] *= !plays(r, i, SF_CARRIER);
    EACH(k, routine->taps)
        for (int32_t i = first_read(r, k); i < first_read(r, k + 1); i++)
            if (routine->tap_list[k].is_distributed ||
                plays(r, routine->kept_list[routine->reads[i]], SF_CARRIER))
                lags_of(r)[i] = 0;
    sf_execute(r, SF_FIND_GAPS);
    const bool heeds_edges = has_flat_test(t, r);
    EACH(j, routine->gaps) {
        if (is_edge(r, j) && j != r->slide && !heeds_edges) continue;
        const double *events = t->events + j, side = sides_of(r)[j];
        const bool early = events[2 * count] > events[0],
                   late = r->gaps[j].events > events[2 * count];
        if (kind_of(r, j) == SF_CAP || (is_trigger(r, j) && side > 0 && !early && !late)) continue;
        if (early && late) continue;
        if (early || late) return true;
        if (j == r->slide) {
            if (is_closing(t, count, j) || is_closing(t, count, count - 1)) return true;
            continue;
        }
        /* Terms of one sign, as in I > 0, cannot cross by fading. */
        const bool can_cross = r->sizes[j] > fabs(r->values[j]) * (1 + 1e-12);
        if (is_extinct && side * gaps_of(r)[j] < 0) return true;
        if (can_cross && !is_tied(r, j) && is_closing(t, count, j)) return true;
    }
    return false;
}

static sf_verdict judge_infection(observer *o, const run *r)
{
    trend *t = &o->trend;
    const sf_job *job = r->task->job;
    const sf_mesh *mesh = r->task->mesh;
    const int32_t n = routine_of(r)->compartments;
    const size_t rows = (size_t)n + 1;
    double memory = t->grid.season, carried = 0, half = (mesh->end - mesh->start) / 2;
    if (t->grid.last_event > mesh->start + half) return (sf_verdict){SF_UNDECIDED, SF_CHANGING};
    EACH(k, routine_of(r)->taps) memory = larger(r->taps[k].longest, memory);
    memory -= r->resolution;
    EACH(i, n) {
        carried += plays(r, i, SF_CARRIER) ? fabs(r->next_y[i]) : 0;
        t->scale[i] = job->program->scale_free ? 1 : o->scales[i];
    }
    t->scale[n] = t->most_infection;
    tabulate(r, o->state, per_head(r, o->state), t->final);
    const sf_trend seen = {job->program,
                           job->tol,
                           {t->least, rows, 1},
                           {t->most, rows, 1},
                           {t->last, rows, 1},
                           {t->fading, rows, 1},
                           {t->scale, rows, 1},
                           {t->final, rows, 1},
                           .swing = t->most_infection / t->least_infection,
                           .upturns = t->turns.upturns,
                           .higher_peaks = t->turns.higher_peaks,
                           .lower_peaks = t->turns.lower_peaks,
                           .has_spans = t->windows >= SF_SPANS,
                           .is_off_season = !t->grid.follows_period && t->grid.season > 0};
    if (carried <= SF_UNDERFLOW && half >= memory)
        return t->most_infection != 0 ? sf_judge_underflow(&seen)
                                      : (sf_verdict){SF_EXTINCT, SF_NO_DOUBT};
    if (!seen.has_spans || (double)t->span_length * t->grid.length < memory)
        return (sf_verdict){SF_UNDECIDED, SF_TOO_SHORT};
    return sf_judge_trend(&seen);
}

sf_verdict sf_judge_run(observer *o, run *r)
{
    if (r->cause) return (sf_verdict){SF_FAILED, SF_NO_DOUBT};
    if (!r->task->is_judged) return (sf_verdict){SF_UNDECIDED, SF_NO_DOUBT};
    const sf_verdict verdict = judge_infection(o, r);
    if (verdict.outcome != SF_UNDECIDED && may_yet_change(o, r, verdict.outcome == SF_EXTINCT))
        return (sf_verdict){SF_UNDECIDED, SF_CHANGING};
    return verdict;
}
