/* Keep settled members from holding up their block, and the others from leaving it half empty.
 *
 * Every so many periods there is a stop. A block that has both kinds there leaves its settled
 * members to be finished with others, and fills up with members that earlier blocks left waiting.
 * If there are too few of those, its own members wait. */

enum {
    MOST_STOPS = 64,
    /* Moving a member costs about a period, so stops are this many laps apart, and later one part
     * in this many of the run so far. */
    STOP_SPACING = 8
};
/* What the blocks at the stops may take. */
static const double MOST_STOP_BYTES = 1 << 23;

typedef struct {
    int32_t window; /* it comes after this one */
    block *settled, *waiting;
} stop;

/* The list ends with a stop whose window is -1. */
static void place_stops(const block *b, stop *stops)
{
    const sf_plan *plan = b->main.plan;
    int count = 0;
    block late = *b;
    for (track *tr = &late.main; tr; tr = next_track(&late, tr))
        tr->ring_mask = ring_nodes((size_t)tr->plan->late_depth) - 1;
    const double bytes = 2.0 * (double)(lay_out(&late, NULL, true) * sizeof(vec));
    const double most = fmin(MOST_STOP_BYTES / bytes, MOST_STOPS);
    if (b->job->settle && plan->periodic && b->member_count > LANES)
        for (double laps = STOP_SPACING; count + 1 <= most;) {
            double w = laps * b->lap;
            /* Nothing is gained just before the end. */
            if (w + STOP_SPACING >= plan->whole_windows) break;
            if (may_settle(b, (int32_t)w)) stops[count++] = (stop){.window = (int32_t)w};
            laps += floor(fmax(STOP_SPACING, laps / STOP_SPACING));
        }
    stops[count] = (stop){.window = -1};
}

/* Lane from[i] of one block goes to lane to[i] of another. */
typedef struct {
    int count, from[LANES], to[LANES];
    bool have_settled;
} moves;

static void move_rows(vec *target, vec *source, size_t rows, const moves *lanes)
{
    for (size_t row = 0; row < rows; row++, target += GROUP, source += GROUP)
        for (int i = 0; i < lanes->count; i++)
            lanes_of(target)[lanes->to[i]] = lanes_of(source)[lanes->from[i]];
}

static void move_ring(const block *b, track *target, const track *source, const moves *lanes)
{
    const int channels = b->program->channels;
    target->head = source->head, target->ring_mask = source->ring_mask;
    for (size_t back = 0; back <= (size_t)source->plan->late_depth; back++) {
        const size_t node = source->head - back;
        move_rows(ring_node(target, channels, node), ring_node(source, channels, node),
                  2 * (size_t)channels, lanes);
        if (has_paces(b)) move_rows(ring_time(target, node), ring_time(source, node), 1, lanes);
    }
}

/* The two blocks are at the same stop, so they agree on all that is not a member's own. */
static void move_members(block *target, const block *source, const moves *lanes)
{
    move_rows(target->constants, source->constants, (size_t)source->program->constants, lanes);
    size_t rows = source->member_row_count;
    if (lanes->have_settled) rows = (size_t)(source->lap_ends - source->member_rows) / GROUP;
    else if (source->trend.open_span < 0)
        rows = (size_t)(source->trend.least - source->member_rows) / GROUP;
    move_rows(target->member_rows, source->member_rows, rows, lanes);
    move_ring(source, &target->main, &source->main, lanes);
    if (source->twin.plan) move_ring(source, &target->twin, &source->twin, lanes);
    for (int i = 0; i < lanes->count; i++) {
        const int from = lanes->from[i], to = lanes->to[i];
        target->members[to] = source->members[from], target->parties[to] = source->parties[from];
        target->own_outputs[to] = source->own_outputs[from];
    }
    forget_stretches(target);
    target->steps = source->steps, target->next_output = source->next_output;
    target->trend.open_span = source->trend.open_span, target->laps_seen = source->laps_seen;
    target->settled = false;
}

INLINE bool is_settled_lane(const block *b, int lane) { return lanes_of(b->is_settled)[lane] != 0; }

/* Append the settled members, or the others, from lane `first` on until the target is full.
 * Returns the next lane to look at. */
static int append_members(block *target, const block *source, bool settled, int first)
{
    moves lanes = {.have_settled = settled};
    for (; first < source->used && target->used < LANES; first++)
        if (is_settled_lane(source, first) == settled)
            lanes.from[lanes.count] = first, lanes.to[lanes.count++] = target->used++;
    move_members(target, source, &lanes);
    return first;
}

/* Put waiting members into the lanes that are spare or settled, if there are enough for all. */
static bool fill_up(block *b, block *waiting)
{
    moves lanes = {0};
    for (int lane = 0; lane < LANES; lane++)
        if (lane >= b->used || is_settled_lane(b, lane))
            lanes.to[lanes.count] = lane, lanes.from[lanes.count] = waiting->used - 1 - lanes.count,
            lanes.count++;
    if (lanes.count > waiting->used) return false;
    move_members(b, waiting, &lanes);
    waiting->used -= lanes.count, b->used = LANES;
    return true;
}

/* Spare lanes repeat a member, so that they hold nothing up. */
static void fill_spare_lanes(block *b)
{
    moves lanes = {0};
    for (int lane = b->used; lane < LANES; lane++) lanes.to[lanes.count++] = lane;
    move_members(b, b, &lanes);
}
