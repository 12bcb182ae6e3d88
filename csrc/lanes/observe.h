/* What the caller asked to see: outputs, the closing periods, and the nodes of a single run. */

INLINE const vec *trail_node(const block *b, const track *tr, int32_t node)
{
    return tr->trail + 2 * node * b->cells;
}

INLINE vec cubic_by(const vec weights[4], const vec *node, int cells)
{
    vec value = fused(weights[1], node[cells], weights[0] * node[0]);
    return fused(weights[3], node[3 * cells], fused(weights[2], node[2 * cells], value));
}

INLINE vec cubic_at(const double w[4], const vec *node, int cells)
{
    return cubic_by((vec[]){spread(w[0]), spread(w[1]), spread(w[2]), spread(w[3])}, node, cells);
}

static void write_output(const block *b, int64_t output, vec *rows)
{
    int64_t times = b->job->output_count, n = b->shown;
    for (int lane = 0, used = b->used; lane < used; lane++) {
        double *out = b->job->outputs + b->members[lane] * n * times + output;
        const double *value = lanes_of(rows) + lane, *end = value + n * LANES;
        for (; value < end; value += LANES, out += times) *out = *value;
    }
}

static void begin_observing(block *b)
{
    for (b->next_output = 0; b->next_output < b->job->output_count; b->next_output++) {
        const sf_plan *plan = b->main.plan;
        if (b->job->output_times[b->next_output] - plan->resolution > plan->windows[0].start) break;
        write_output(b, b->next_output, b->main.y);
    }
    for (int lane = 0; lane < LANES; lane++) b->own_outputs[lane] = b->next_output;
}

static void begin_closing(block *b)
{
    fill(b->closing_time, GROUP, 0);
    fill(b->minimum, b->cells, INFINITY);
    fill(b->maximum, b->cells, -INFINITY);
    fill(b->area, b->cells, 0);
}

INLINE bool holds(const batch *in, const sf_place *place)
{
    return place->segment == in->segment && place->step >= in->first &&
           place->step < in->first + in->count;
}

/* The sum of the first `count` powers of the ratio, from the power 0. */
INLINE vec series(vec ratio, int32_t count)
{
    return pick(less(ratio, spread(1)), (1 - whole_power(ratio, count)) / (1 - ratio),
                spread(count));
}

/* A settled value some periods later: smaller if it is vanishing, larger if it is a count. */
INLINE vec periods_later(const block *b, const tally *counters, int cell, vec value,
                         int32_t periods)
{
    vec ratio = b->ratios[cell];
    if (any(less(ratio, spread(1)))) value *= whole_power(ratio, periods);
    if (b->program->roles[cell / GROUP] & SF_COUNTER)
        value += counters->drift[cell] * series(ratio, periods);
    return value;
}

/* Some outputs that fall in one batch. A member's times lie side by side, so they are written
 * together, a line of the cache at a time. */
enum { OUTPUTS_AT_A_TIME = 8 };
typedef struct {
    int count;
    int64_t outputs[OUTPUTS_AT_A_TIME];
} due_outputs;

/* From the trail. A settled block's outputs may lie some periods after it. */
static void interpolate_outputs(const block *b, const batch *in, due_outputs *due)
{
    const int64_t times = b->job->output_count, n = b->shown;
    const due_outputs copied = *due; /* which no store can change */
    for (int i = 0; i < n; i++) {
        vec values[OUTPUTS_AT_A_TIME][GROUP];
        for (int k = 0; k < copied.count; k++) {
            const sf_place *place = &b->places[copied.outputs[k]];
            const vec *node = trail_node(b, &b->main, place->step - in->first);
            const int32_t periods = place->window - in->window;
            FOR_GROUP
                values[k][g] = cubic_at(place->weights, node + AT(i), b->cells);
            for (int g = 0; g < GROUP && periods && b->extrapolates; g++)
                values[k][g] = periods_later(b, &b->main_tally, AT(i), values[k][g], periods);
        }
        for (int lane = 0, used = b->used; lane < used; lane++) {
            double *out = b->job->outputs + (b->members[lane] * n + i) * times;
            for (int k = 0; k < copied.count; k++)
                out[copied.outputs[k]] = lanes_of(values[k])[lane];
        }
    }
    due->count = 0;
}

INLINE void add_output(const block *b, const batch *in, due_outputs *due, int64_t output)
{
    due->outputs[due->count++] = output;
    if (due->count == OUTPUTS_AT_A_TIME) interpolate_outputs(b, in, due);
}

static bool output_is_due(const block *b, const batch *in)
{
    if (b->next_output == b->job->output_count) return false;
    return b->places[b->next_output].window == in->window && holds(in, &b->places[b->next_output]);
}

/* An output at a segment's very end, as just before a pulse, needs no trail. */
static bool output_needs_trail(const block *b, const batch *in)
{
    return output_is_due(b, in) && !b->places[b->next_output].ends_segment;
}

static void observe_outputs(block *b, const batch *in)
{
    due_outputs due = {0};
    for (; output_is_due(b, in); b->next_output++) {
        if (b->places[b->next_output].ends_segment) write_output(b, b->next_output, b->main.y);
        else add_output(b, in, &due, b->next_output);
    }
    if (due.count) interpolate_outputs(b, in, &due);
}

/* A settled block is stepping through the period that stands for all the whole ones left. */
static void observe_repeats(const block *b, batch in)
{
    due_outputs due = {0};
    for (int64_t o = b->next_output; o < b->job->output_count; o++) {
        if (b->places[o].window >= b->main.plan->whole_windows) break;
        if (holds(&in, &b->places[o])) add_output(b, &in, &due, o);
    }
    if (due.count) interpolate_outputs(b, &in, &due);
}

/* A cell's extremes between the nodes. */
static void observe_turns(block *b, const batch *in, int cell)
{
    const int cells = b->cells;
    const vec *node = b->main.trail + cell;
    for (int32_t j = 0; j < in->count; j++, node += 2 * cells) {
        const vec y0 = node[0], k0 = node[cells], y1 = node[2 * cells], k1 = node[3 * cells];
        if (!any_sign((bits)k0 ^ (bits)k1)) continue;
        vec sign = pick(less(k0, k1), spread(-1), spread(1)), share;
        vec h = length_of(in, j, cell % GROUP);
        vec turn = sign * crest(sign * y0, sign * k0, sign * y1, sign * k1, h, &share);
        turn = pick(less(k0 * sign, spread(0)) | less(spread(0), k1 * sign), y1, turn);
        b->minimum[cell] = smaller(turn, b->minimum[cell]);
        b->maximum[cell] = larger(turn, b->maximum[cell]);
    }
}

/* The integral of the cubics, as weights of each node's value and slope. Returns its duration. */
static vec weigh_nodes(const batch *in, bool counts, int g, vec weights[][2])
{
    vec before = spread(0), duration = spread(0);
    for (int32_t j = 0; j <= in->count; j++) {
        vec h = counts && j < in->count ? length_of(in, j, g) : spread(0);
        weights[j][0] = (before + h) / 2, weights[j][1] = (h * h - before * before) * (1.0 / 12);
        before = h, duration += h;
    }
    return duration;
}

/* The mean takes whole periods only; the extremes also take what is left of the run. */
static void observe_closing(block *b, batch in)
{
    const int cells = b->cells;
    const sf_plan *plan = b->main.plan;
    bool in_mean = plan->windows[in.window].period < plan->whole_periods || !plan->whole_periods;
    /* Unless the lanes are paced, the first vector's weights serve all. */
    vec weights[GROUP][TRAIL_NODES][2], duration = spread(0);
    const int last_own = in.lengths ? GROUP - 1 : 0;
    for (int g = 0; g < GROUP; g++) {
        if (has_own_lengths(&in, g)) duration = weigh_nodes(&in, in_mean, g, weights[g]);
        b->closing_time[g] += duration;
    }
    for (int first = 0; first < b->shown * GROUP; first += SIDE_BY_SIDE) {
        const vec *start = b->main.trail + first, *node = start;
        vec areas[SIDE_BY_SIDE] = {0}, least[SIDE_BY_SIDE], most[SIDE_BY_SIDE];
        bits turns = {0};
        FOR_SIDE_BY_SIDE
            least[g] = b->minimum[first + g], most[g] = b->maximum[first + g];
        for (int32_t j = 0; j <= in.count; j++, node += 2 * cells)
            FOR_SIDE_BY_SIDE {
                const vec *weight = weights[(first + g) & last_own][j];
                areas[g] += fused(weight[1], node[cells + g], weight[0] * node[g]);
                least[g] = smaller(node[g], least[g]), most[g] = larger(node[g], most[g]);
                turns |= (bits)node[cells + g] ^ (bits)start[cells + g];
            }
        FOR_SIDE_BY_SIDE {
            b->minimum[first + g] = least[g], b->maximum[first + g] = most[g];
            b->area[first + g] += areas[g];
        }
        for (int g = 0; g < SIDE_BY_SIDE && any_sign(turns); g++) observe_turns(b, &in, first + g);
    }
}

/* Returns the node's number. The stores of bytes are left to the caller: in a loop, the compiler
 * would have to assume that they change every pointer. */
INLINE int64_t write_node(block *b, double time, const vec *values, const vec *slopes)
{
    int64_t node = b->next_node++, n = b->shown;
    double *states = b->job->node_states + 2 * node * n;
    b->job->node_times[node] = time;
    for (int64_t i = 0; i < n; i++)
        states[i] = values[i * GROUP][0], states[n + i] = slopes[i * GROUP][0];
    return node;
}

static void write_break(block *b, double time, const vec *values, const vec *slopes, int order,
                        uint32_t pulses)
{
    int64_t node = write_node(b, time, values, slopes);
    b->job->node_orders[node] = (int8_t)order;
    b->job->node_pulsed[node] = pulses != 0;
}

static void observe_nodes(block *b, batch in, const sf_segment *segment, double start)
{
    const vec *node = b->main.trail;
    if (in.first == 0) b->job->node_times[b->next_node - 1] = start;
    if (in.first == 0 && sf_restarts(segment))
        write_break(b, start, node, node + b->cells, segment->order, segment->pulses);
    int8_t *orders = b->job->node_orders + b->next_node - 1;
    for (int32_t j = 0; j < in.count; j++) orders[j] = in.steps[j].order;
    orders[in.count] = SF_SMOOTH;
    memset(b->job->node_pulsed + b->next_node, 0, (uint32_t)in.count);
    for (int32_t j = 0; j < in.count; j++) {
        node += 2 * b->cells;
        write_node(b, start + (in.steps[j].offset + in.steps[j].h), node, node + b->cells);
    }
}

static void observe_first_node(block *b)
{
    write_break(b, b->main.plan->windows[0].start, b->main.y, b->main.k, SF_JUMP, 0);
}

static void observe_last_node(block *b)
{
    const sf_plan *plan = b->main.plan;
    b->job->node_times[b->next_node - 1] = plan->end;
    fire_pulses(b, &b->main, plan->final_pulses, NULL);
    write_break(b, plan->end, b->main.y, b->main.k, SF_JUMP, plan->final_pulses);
}
