#include "windows.h"

#include <float.h>
#include <math.h>

enum { MOST_PERIODS_IN_COMMON = 400, PERIODS_FOR_AN_OUTCOME = 8 };

double sf_time_resolution(double end) { return 32 * DBL_EPSILON * end; }

double sf_resolution_of(const sf_mesh *mesh)
{
    return sf_time_resolution(fmax(mesh->end, -mesh->start));
}

static double longest_of(const double *periods, int32_t count)
{
    double longest = 0;
    for (int32_t i = 0; i < count; i++) longest = fmax(longest, periods[i]);
    return longest;
}

double sf_common_period(const double *periods, int32_t count)
{
    const double longest = longest_of(periods, count);
    if (isinf(longest)) return longest;
    for (int multiple = 1; multiple <= MOST_PERIODS_IN_COMMON; multiple++) {
        double common = multiple * longest;
        int32_t i = 0;
        while (i < count &&
               fabs(round(common / periods[i]) * periods[i] - common) <= 4 * DBL_EPSILON * common)
            i++;
        if (i == count) return common;
    }
    return INFINITY;
}

void sf_set_timing(sf_timed_mesh *timed, const sf_timings *all, int64_t timing)
{
    sf_mesh *mesh = &timed->mesh;
    for (int32_t t = 0; t < mesh->tap_count; t++) {
        int64_t at = timing * mesh->tap_count + t;
        timed->taps[t] = (sf_tap){all->delays[at], all->decays[at], all->distributed[t],
                                  all->densities[all->has_own_densities ? at : t]};
    }
    const double *calendar = all->calendars + timing * all->calendar_length;
    for (int32_t t = 0; t < mesh->train_count; calendar += all->dates[t++]) {
        int64_t at = timing * mesh->train_count + t;
        timed->trains[t] = (sf_train){all->intervals[at], all->firsts[at], all->dates[t], calendar};
    }
    mesh->taps = timed->taps, mesh->trains = timed->trains;
    mesh->period = all->periods[timing];
    mesh->switches = all->switches + timing * mesh->switch_count;
    mesh->marks = all->marks + (all->has_own_marks ? timing * mesh->mark_count : 0);
}

static void note_event(sf_windows *windows, const sf_mesh *mesh, double time)
{
    windows->last_event = fmax(windows->last_event, time);
    if (time <= mesh->end + sf_resolution_of(mesh))
        windows->last_in_run = fmax(windows->last_in_run, time);
}

static void note_events(sf_windows *windows, const sf_mesh *mesh)
{
    windows->last_in_run = windows->last_event = mesh->start;
    for (int32_t i = 0; i < mesh->switch_count; i++) note_event(windows, mesh, mesh->switches[i]);
    for (int64_t i = 0; i < mesh->mark_count; i++) {
        const sf_mark mark = mesh->marks[i];
        if (sf_is_one_off_switch(mark)) note_event(windows, mesh, mark.time);
        if (mark.every == 0 && mark.time <= mesh->end)
            windows->last_in_run = fmax(windows->last_in_run, mark.time + fmax(mark.length, 0));
    }
    if (mesh->switches_only_count) windows->last_event = mesh->start;
    for (int32_t t = 0; t < mesh->train_count; t++) {
        const sf_train *train = &mesh->trains[t];
        for (int32_t i = 0; i < train->dates; i++) note_event(windows, mesh, train->calendar[i]);
        if (train->every > 0) note_event(windows, mesh, train->first);
    }
    windows->last_event = fmax(windows->last_event, mesh->last_change);
}

/* That of the pulses and the rates, if the run can go by it; 0 if nothing recurs; or infinity. */
static double period_to_follow(const sf_mesh *mesh)
{
    double periods[SF_MOST_TRAINS + 1];
    int32_t count = 0;
    if (mesh->period > 0) periods[count++] = mesh->period;
    for (int32_t t = 0; t < mesh->train_count; t++)
        if (mesh->trains[t].every > 0) periods[count++] = mesh->trains[t].every;
    if (!count) return 0;
    const double common = sf_common_period(periods, count), span = mesh->end - mesh->start;
    /* Monthly pulses and a year of 365.25 days repeat after 40 years, which nobody meant. */
    const bool is_by_chance = mesh->period_is_found && common > fmax(longest_of(periods, count),
                                                                     span / PERIODS_FOR_AN_OUTCOME);
    const bool fits = common <= span + sf_resolution_of(mesh);
    return fits && !is_by_chance && span < common * (double)mesh->max_breaks ? common : INFINITY;
}

sf_windows sf_choose_windows(const sf_mesh *mesh)
{
    const double period = period_to_follow(mesh), resolution = sf_resolution_of(mesh);
    sf_windows windows = {.origin = mesh->start,
                          .length = mesh->free_window,
                          .follows_period = 0 < period && period < INFINITY,
                          .is_periodic = period < INFINITY,
                          .season = mesh->season};
    if (windows.follows_period) {
        windows.length = period;
        /* Periods count from 0, as pulses do, unless that would leave the run no whole one. */
        if ((ceil((mesh->start - resolution) / period) + 1) * period <= mesh->end + resolution)
            windows.origin = 0;
    }
    for (int32_t t = 0; t < mesh->train_count; t++)
        windows.season = fmax(windows.season, mesh->trains[t].every);
    note_events(&windows, mesh);
    return windows;
}
