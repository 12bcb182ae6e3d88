/* Solve each member beside a twin, with ever tighter steps until their difference meets tol. */
#include "pair.h"

/* The twin's steps may err this many times more, which makes them about three times as long. */
static const double LOOSER = 243;
/* The member's error is taken as the difference over this. Where stops set the steps they are only
 * twice as long, and err 32 times more. */
static const double GAIN = 16;
/* The next attempt aims at this share of tol, and cuts the steps' tolerance within these bounds. */
static const double AIM = 0.5, LEAST_CUT = 0.3, DEEPEST_CUT = 1e-3, CUT_AFTER_FAILURE = 1.0 / 32;
/* Two failures are one if their times differ by this share. */
static const double SAME_FAILURE = 0.05;
/* A value is negative beyond doubt at this many times the error allowed. */
static const double BEYOND_ERROR = 4;
/* A seed that proves too large is cut to this share of its compartment. */
static const double SEED_SHARE = 0.01;

/* What a compartment's error counts against: its largest size, or what rounding leaves of it. */
static double size_of(const pair *p, int32_t i)
{
    const double noise = p->own.noise_sums[i] + p->twin.noise_sums[i] + SF_UNDERFLOW;
    return p->seen.scales[i] + noise / p->own.task->job->tol;
}

static bool fail_alike(pair *p)
{
    const run *own = &p->own;
    const double room = SAME_FAILURE * (own->now.high - own->task->mesh->start) + own->resolution;
    run *twin = &p->twin;
    while (goes_on(twin) && !twin->has_ended && twin->now.high <= own->now.high + room)
        sf_take_step(twin);
    return twin->cause == own->cause && fabs(twin->now.high - own->now.high) <= room;
}

/* Returns the difference: infinite if just one of the two fails, and 0 if both do. */
static double attempt(pair *p, double tol)
{
    run *own = &p->own;
    const bool is_measured = own->task->has_twins;
    /* Where stops set the steps, a tighter tolerance alone would change nothing. */
    const double parts = is_measured ? round(pow(own->task->local_tol / tol, 0.2)) : 1;
    own->is_first_attempt = p->twin.is_first_attempt = tol == own->task->local_tol;
    sf_begin_run(own, tol, 2 * parts);
    if (is_measured) sf_begin_run(&p->twin, LOOSER * tol, parts);
    sf_begin_observing(&p->seen, own);
    while (!own->has_ended && goes_on(own) && !p->twin.budget.status && !p->seen.budget.status) {
        sf_routine_code *code = __atomic_load_n(own->task->code, __ATOMIC_ACQUIRE);
        (code ? code : sf_advance)(p);
    }
    if (!is_measured || own->budget.status || own->cause == SF_TOO_LONG) return 0;
    if (own->cause == SF_HIDDEN_JUMP) return INFINITY; /* to tighter steps it may be a slope */
    if (own->cause) return fail_alike(p) ? 0 : INFINITY;
    if (p->twin.cause) return INFINITY;
    for (size_t i = 0; i < own->firings.count && i < p->twin.firings.count; i += 2)
        note_lateness(p, firing_time(own, i), firing_time(&p->twin, i));
    /* The two can agree by luck, and the nodes of a single run add a little. */
    double difference = larger(GAIN * own->task->local_tol, p->seen.lateness);
    EACH(i, routine_of(own)->compartments)
        difference = larger(p->seen.differences[i] / size_of(p, i), difference);
    return difference;
}

/* No step answers for a compartment that stays below its seed, as in the far tail of a campaign,
 * and the twin alone is easily fooled. Returns whether there was one. */
static bool shrinks_seeds(pair *p)
{
    bool shrinks = false;
    EACH(i, is_fixed(&p->own) || !goes_on(&p->own) ? 0 : routine_of(&p->own)->compartments) {
        if (!(p->seen.scales[i] > 0 && size_of(p, i) < p->own.seeds[i])) continue;
        p->own.largest_seeds[i] = p->twin.largest_seeds[i] = SEED_SHARE * size_of(p, i);
        shrinks = true;
    }
    return shrinks;
}

static void write_summary(pair *p, double difference, double steps)
{
    run *r = &p->own;
    observer *o = &p->seen;
    const sf_job *job = r->task->job;
    const int32_t n = routine_of(r)->compartments;
    const sf_verdict verdict = sf_judge_run(o, r);
    double row[SF_SCALARS] = {[SF_OUTCOME] = verdict.outcome,
                              [SF_DOUBT] = verdict.doubt,
                              [SF_STEPS] = steps,
                              [SF_DIFFERENCE] = difference,
                              [SF_FAILURE_TIME] = r->cause ? r->now.high : INFINITY,
                              [SF_ROUNDING] = r->lateness,
                              [SF_PEAK] = NAN,
                              [SF_PEAK_TIME] = NAN};
    double *column = job->summary + r->member;
    for (int32_t i = n; i--;) {
        const double noise = r->noise_sums[i], scale = p->seen.scales[i];
        const double parts[] = {r->next_y[i], o->minimum[i], o->maximum[i],
                                o->area[i] / o->closing_time};
        EACH(k, 4) column[(SF_SCALARS + k * n + i) * job->members] = r->cause ? NAN : parts[k];
        if (o->lowest[i] < -BEYOND_ERROR * job->tol * size_of(p, i) && !r->cause &&
            !plays(r, i, SF_SIGNED))
            row[SF_NEGATIVE] = i + 1;
        if (scale > 0 && noise > job->tol * scale)
            row[SF_ROUNDING] = larger(smaller(noise / scale, 1), row[SF_ROUNDING]);
        if (plays(r, i, SF_INFECTIOUS) && !r->cause)
            row[SF_PEAK] = o->peak, row[SF_PEAK_TIME] = o->peak_time;
        for (int64_t k = o->output; k < job->output_count; k++)
            job->outputs[(r->member * n + i) * job->output_count + k] = NAN;
    }
    EACH(k, SF_SCALARS) column[k * job->members] = row[k];
}

static sf_status status_of(const pair *p)
{
    return p->own.budget.status    ? p->own.budget.status
           : p->twin.budget.status ? p->twin.budget.status
                                   : p->seen.budget.status;
}

static void solve_member(pair *p)
{
    run *r = &p->own;
    const sf_task *task = r->task;
    const int64_t members = task->job->members;
    double *report = task->report + r->member, difference, ripple, steps = 0;
    EACH(i, routine_of(r)->compartments) r->largest_seeds[i] = p->twin.largest_seeds[i] = INFINITY;
    for (double tol = is_fixed(r) ? task->job->tol : task->local_tol;;) {
        difference = attempt(p, tol);
        /* If tighter steps are needed anyway, they try the smaller seeds. */
        const bool is_last = difference <= GAIN * task->job->tol || tol <= task->least_local_tol;
        if (!status_of(p) && shrinks_seeds(p) && is_last) difference = attempt(p, tol);
        if (steps == 0) report[SF_FIRST_DIFFERENCE * members] = difference;
        steps += (double)(r->steps + !r->steps);
        ripple = larger(r->ripple, p->twin.ripple);
        const double allowed = GAIN * larger(task->job->tol, ripple);
        if (status_of(p)) return;
        if (difference <= allowed || tol <= task->least_local_tol) break;
        const double cut = larger(smaller(AIM * allowed / difference, LEAST_CUT), DEEPEST_CUT);
        const bool has_failed = isinf(difference) && r->cause != SF_HIDDEN_JUMP;
        tol = larger(tol * (has_failed ? CUT_AFTER_FAILURE : cut), task->least_local_tol);
    }
    write_summary(p, difference, task->record ? (double)r->steps : steps);
    report[SF_CAUSE * members] = r->cause, report[SF_CULPRIT * members] = r->culprit;
    report[SF_STIFFNESS * members] = r->stiffness, report[SF_RIPPLE * members] = ripple;
    if (r->cause == SF_BEYOND_PAST)
        report[SF_TIME_READ * members] = r->now.high - r->taps[r->culprit].delay;
    if (!task->record) return;
    sf_end_nodes(&p->seen, r);
    const int64_t node_size = 3 + 2 * routine_of(r)->compartments;
    *task->record =
        (sf_record){(int64_t)p->seen.nodes.count / node_size, (int64_t)r->firings.count / 2,
                    p->seen.nodes.items, r->firings.items};
    p->seen.nodes.items = r->firings.items = NULL;
}

sf_status sf_adapt(const sf_task *task)
{
    const sf_job *job = task->job;
    pair *p = calloc(1, sizeof *p);
    if (!p) return SF_NO_MEMORY;
    sf_poller poller = sf_enter_kernel(job->poll);
    const bool is_open = sf_open_run(&p->own, task, &poller) &&
                         sf_open_run(&p->twin, task, &poller) &&
                         sf_open_observer(&p->seen, &p->own);
    sf_status status = is_open ? SF_OK : SF_NO_MEMORY;
    for (int64_t timing = 0; timing < task->timings->count; timing++)
        for (int64_t m = job->bounds[timing]; m < job->bounds[timing + 1] && !status; m++) {
            p->own.timing = p->twin.timing = timing;
            p->own.member = p->twin.member = job->order[m];
            solve_member(p);
            status = status_of(p);
        }
    sf_leave_kernel(&poller);
    sf_close_run(&p->own), sf_close_run(&p->twin), sf_close_observer(&p->seen);
    free(p);
    return status;
}
