/* Make the plans for some timings, and list the times at which they read the history. */
#include "route.h"

#include <math.h>

#include "padded.h"
#include "sharing.h"
#include "windows.h"

typedef struct {
    const sf_request *request;
    sf_route *route;
    sf_budget budget;
    sf_timed_mesh timed;
} router;

/* A lane may look further back than the plan does, but not past the windows that a delay spans.
 * This bounds how far, in windows from `first` on. */
static int32_t paced_depth(const sf_plan *plan, int32_t first)
{
    const double reach = sf_windows_reached(plan);
    size_t most = 0;
    for (int32_t w = (int32_t)fmax(first - reach, 0); w < plan->window_count; w++) {
        size_t next = w + 1 < plan->window_count ? plan->windows[w + 1].first_row : plan->rows;
        if (next - plan->windows[w].first_row > most) most = next - plan->windows[w].first_row;
    }
    return (int32_t)fmin((reach + 1) * (double)most, (double)plan->rows) + 2;
}

static void deepen_for_pacing(sf_plan *plan)
{
    if (!plan->taps) return;
    plan->deepest = (int32_t)fmax(paced_depth(plan, 0), plan->deepest);
    plan->late_depth = (int32_t)fmax(paced_depth(plan, plan->repeat_from), plan->late_depth);
}

/* The leader's timing counts from the request's first. */
static void add_cohort(router *r, sf_party *parties, sf_company company)
{
    const sf_request *request = r->request;
    sf_cohort *cohort = SF_EXTEND(&r->budget, r->route->cohorts, 1);
    if (!cohort) return;
    *cohort = (sf_cohort){.parties = parties, .party_count = company.count};
    sf_set_timing(&r->timed, request->timings, request->first + company.leader);
    sf_mesh *mesh = &r->timed.mesh;
    sf_plan **plans[] = {&cohort->plan, &cohort->twin};
    for (int i = 0; i <= request->halved && !r->budget.status; i++) {
        mesh->split = request->halved && !i ? 2 : 1;
        r->budget.status = company.is_padded
                               ? sf_plan_pad(mesh, parties, company.count, request->poll, plans[i])
                               : sf_plan_make(mesh, request->poll, plans[i]);
        if (!r->budget.status && company.count > 1) deepen_for_pacing(*plans[i]);
    }
    if (r->budget.status) return;
    sf_route_facts *facts = &r->route->facts;
    if (cohort->plan->step_count > facts->steps) facts->steps = cohort->plan->step_count;
    if (cohort->plan->node_count > facts->nodes) facts->nodes = cohort->plan->node_count;
}

/* Returns what its plan takes. */
static int64_t plan_alone(router *r, sf_party *party, int64_t index)
{
    add_cohort(r, party, (sf_company){.count = 1, .leader = index});
    if (r->budget.status) return 0;
    const sf_plan *plan = r->route->cohorts.items[r->route->cohorts.count - 1].plan;
    *party = (sf_party){r->request->first + index, .window_length = plan->window_length,
                        .memory = sf_memory_of(plan)};
    return plan->bytes;
}

/* Timings from the request's first on, each with a plan of its own, for as long as there is room.
 */
static void plan_apart(router *r, int64_t count)
{
    int64_t room = r->request->enough_bytes, *done = &r->route->facts.timings;
    for (; *done < count && room > 0 && !r->budget.status; ++*done)
        room -= plan_alone(r, &r->route->parties[*done], *done);
}

/* A company's parties lie side by side. `next_places` has a NULL for each. */
static void place_parties(router *r, const sf_sharing *sharing, sf_party **next_places)
{
    sf_route *route = r->route;
    sf_party *free_place = route->parties;
    for (size_t c = 0; c < sharing->company_count; c++)
        if (sharing->companies[c].count >= SF_FEWEST_SHARING)
            next_places[c] = free_place, free_place += sharing->companies[c].count;
    for (int64_t i = 0; i < sharing->count && !r->budget.status; i++) {
        const sf_finding found = sharing->findings[i];
        if (found.company < 0) plan_alone(r, free_place++, i);
        else
            *next_places[found.company]++ =
                (sf_party){r->request->first + i,
                           .window_length = found.window_length,
                           .memory = found.memory,
                           .delays = route->delays + i * r->timed.mesh.tap_count,
                           .stretches = route->stretches + found.first_stretch,
                           .stretch_count = found.stretch_count};
    }
    for (size_t c = 0; c < sharing->company_count; c++)
        if (next_places[c])
            add_cohort(r, next_places[c] - sharing->companies[c].count, sharing->companies[c]);
}

static void plan_together(router *r)
{
    sf_route *route = r->route;
    sf_sharing sharing;
    r->budget.status = sf_find_sharing(r->request, &sharing);
    route->facts.timings = sharing.count, route->stretches = sharing.stretches;
    const int64_t taps = r->timed.mesh.tap_count;
    route->delays = malloc((size_t)(sharing.count * taps + 1) * sizeof(double));
    sf_party **next_places = calloc(sharing.company_count + 1, sizeof *next_places);
    if (!route->delays || !next_places) r->budget.status = SF_NO_MEMORY;
    for (int64_t i = 0; i < sharing.count * taps && route->delays; i++)
        route->delays[i] = r->request->timings->delays[r->request->first * taps + i];
    if (!r->budget.status) place_parties(r, &sharing, next_places);
    free(next_places);
    free(sharing.findings);
    free(sharing.companies);
}

/* Returns the number of the first sample. */
static int64_t list_samples(sf_route *route, const sf_plan *plan, const sf_party *party)
{
    const int64_t first = route->facts.past_count;
    double *times = route->past_times + first;
    int8_t *sides = route->past_sides + first;
    route->facts.past_count += (int64_t)plan->sample_count;
    if (sf_is_padded(plan)) {
        sf_list_own_samples(plan, party, times, sides);
        return first;
    }
    for (size_t j = 0; j < plan->sample_count; j++) {
        const sf_sample sample = plan->samples[j];
        times[j] = sample.time, sides[j] = sample.side;
        if (!party->stretches) continue;
        const sf_stretch *stretch = &party->stretches[sample.stretch];
        const double now = stretch->start + sample.share * stretch->length;
        times[j] = fmin(now - party->delays[sample.tap], plan->windows[0].start);
    }
    return first;
}

static void list_past(router *r)
{
    sf_route *route = r->route;
    const sf_cohort *const cohorts = route->cohorts.items, *const end =
                                                               cohorts + route->cohorts.count;
    size_t total = 1;
    for (const sf_cohort *cohort = cohorts; cohort < end; cohort++)
        total += (size_t)cohort->party_count *
                 (cohort->plan->sample_count + (cohort->twin ? cohort->twin->sample_count : 0));
    route->facts.past_times = route->past_times = malloc(total * sizeof(double));
    route->facts.past_sides = route->past_sides = malloc(total);
    if (!route->past_times || !route->past_sides) r->budget.status = SF_NO_MEMORY;
    for (const sf_cohort *cohort = cohorts; cohort < end && !r->budget.status; cohort++)
        for (sf_party *party = cohort->parties; party < cohort->parties + cohort->party_count;
             party++) {
            party->first_sample = list_samples(route, cohort->plan, party);
            if (cohort->twin) party->first_twin_sample = list_samples(route, cohort->twin, party);
        }
}

sf_status sf_route_make(const sf_request *request, sf_route **result)
{
    const int64_t count = request->timings->count - request->first;
    sf_route *route = *result = calloc(1, sizeof *route);
    if (!route) return SF_NO_MEMORY;
    router r = {request, route, {.limit = INT64_MAX}, .timed.mesh = *request->mesh};
    route->parties = calloc((size_t)count, sizeof *route->parties);
    bool may_share = count >= SF_FEWEST_SHARING;
    for (int32_t t = 0; t < request->mesh->tap_count; t++)
        may_share &= !request->timings->distributed[t];

    if (!route->parties) r.budget.status = SF_NO_MEMORY;
    else if (may_share) plan_together(&r);
    else plan_apart(&r, count);
    if (!r.budget.status) list_past(&r);
    if (r.budget.status) sf_route_free(route), *result = NULL;
    return r.budget.status;
}

const sf_route_facts *sf_route_describe(const sf_route *route) { return &route->facts; }

void sf_route_free(sf_route *route)
{
    if (!route) return;
    for (size_t g = 0; g < route->cohorts.count; g++) {
        sf_plan_free(route->cohorts.items[g].plan);
        sf_plan_free(route->cohorts.items[g].twin);
    }
    free(route->cohorts.items);
    free(route->stretches);
    free(route->delays);
    free(route->parties);
    free(route->past_times);
    free(route->past_sides);
    free(route);
}
