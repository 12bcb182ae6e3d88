/* What is kept of each member when its run is over. */

static void write_rows(const block *b, double *table, vec *rows, int count)
{
    const bool is_whole = has_consecutive_members(b);
    /* A row at a time, since a member's places in all the rows may share one set of the cache. */
    for (int r = 0; r < count; r++, table += b->job->members, rows += GROUP)
        if (is_whole) memcpy(table + b->members[0], rows, GROUP * sizeof(vec));
        else
            for (int lane = 0, used = b->used; lane < used; lane++)
                table[b->members[lane]] = lanes_of(rows)[lane];
}

static mask is_unlike_pilot(const block *b, int g)
{
    const sf_job *job = b->job;
    mask unlike = less(spread(job->rise_limit), b->trend.rise[g]) | less(spread(0), b->kinked[g]);
    for (int i = 0; i < b->shown && job->limits; i++)
        unlike |= less(b->scale[AT(i)], spread(job->least_scales[i]));
    return unlike;
}

static void write_summary(block *b)
{
    const sf_job *job = b->job;
    const int n = b->shown;
    vec scalars[SF_SCALARS * GROUP];
    finish_accuracy(b, scalars);
    finish_trend(b);
    FOR_GROUP {
        mask no_peak = has_failed(b, g) | less(spread(b->infectious_count), spread(1));
        scalars[AT(SF_OUTCOME)] = spread(SF_UNDECIDED), scalars[AT(SF_DOUBT)] = spread(SF_NO_DOUBT);
        scalars[AT(SF_PEAK)] = pick(no_peak, spread(NAN), b->main.peak[g]);
        scalars[AT(SF_PEAK_TIME)] = pick(no_peak, spread(NAN), b->main.peak_time[g]);
        scalars[AT(SF_STEPS)] = spread((double)b->steps);
        scalars[AT(SF_SUSPECT)] = pick(is_unlike_pilot(b, g), spread(1), b->suspect[g]);
        scalars[AT(SF_RISE)] = b->trend.rise[g];
        scalars[AT(SF_FAILURE_TIME)] = b->failure_time[g];
    }
    sf_trend seen = blank_trend(b);
    for (int lane = 0; lane < b->used && !job->node_times; lane++) {
        sf_verdict verdict = judge_lane(b, lane, &seen);
        lanes_of(scalars)[SF_OUTCOME * LANES + lane] = verdict.outcome;
        lanes_of(scalars)[SF_DOUBT * LANES + lane] = verdict.doubt;
    }
    write_rows(b, job->summary, scalars, SF_SCALARS);
    if (job->scales) write_rows(b, job->scales, b->scale, n);

    for (int c = 0; c < n * GROUP; c++) b->area[c] /= b->closing_time[c % GROUP];
    vec *parts[] = {b->main.y, b->minimum, b->maximum, b->area};
    for (int part = 0; part < 4; part++) {
        for (int i = 0; i < n; i++)
            FOR_GROUP
                b->scratch[AT(i)] = pick(has_failed(b, g), spread(NAN), parts[part][AT(i)]);
        write_rows(b, job->summary + (SF_SCALARS + part * n) * job->members, b->scratch, n);
    }
    for (int lane = 0; lane < b->used; lane++) {
        double failure_time = lanes_of(b->failure_time)[lane];
        for (int64_t o = job->output_count; o-- && job->output_times[o] >= failure_time;)
            for (int i = 0; i < n; i++)
                job->outputs[(b->members[lane] * n + i) * job->output_count + o] = NAN;
    }
}
