/* What is due at known times: pulses, switches in t, and echoes. It is a heap, earliest first. */
#include "run.h"

static bool is_before(const entry *a, const entry *b) { return since(a->time, b->time) < 0; }

void sf_schedule(run *r, entry due)
{
    if (!(due.time.high <= r->task->mesh->end + r->resolution)) return;
    if (!SF_EXTEND(&r->budget, r->agenda, 1)) return;
    entry *heap = r->agenda.items;
    size_t at = r->agenda.count - 1;
    for (; at && is_before(&due, heap + (at - 1) / 2); at = (at - 1) / 2)
        heap[at] = heap[(at - 1) / 2];
    heap[at] = due;
}

static entry take_first(run *r)
{
    entry *heap = r->agenda.items, first = heap[0], moved = heap[--r->agenda.count];
    size_t at = 0, count = r->agenda.count;
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && is_before(heap + child + 1, heap + child);
        if (!is_before(heap + child, &moved)) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
    return first;
}

/* From `time` on, `every` so long. Of those at the start, only pulses can count. */
static void add(run *r, double time, double every, entry_kind kind, int32_t order, int32_t index)
{
    const sf_mesh *mesh = r->task->mesh;
    const bool may_open = kind == PULSE && mesh->pulse_at_start;
    const double from = mesh->start + (may_open ? -r->resolution : r->resolution);
    entry due = {{time, 0}, every, time, 0, kind, order, index, 0};
    if (every > 0) {
        if ((mesh->end - larger(time, from)) / every > (double)mesh->max_breaks)
            r->budget.status = SF_TOO_MANY_BREAKS;
        /* Whole multiples of the interval, where they apply, carry one rounding instead of two. */
        if (time == every) due.origin = 0;
        due.count = ceil((from - due.origin) / every);
        if (kind == PULSE) due.count = larger(due.count, time == every && sf_skips_zero(mesh));
        due.time.high = due.origin + due.count * every;
    }
    if (every > 0 || time >= from) sf_schedule(r, due);
}

void sf_begin_agenda(run *r)
{
    const sf_timings *timings = r->task->timings;
    const sf_mesh *mesh = r->task->mesh;
    const double *dates = timings->calendars + r->timing * timings->calendar_length;
    const sf_mark *marks = timings->marks + r->timing * timings->has_own_marks * mesh->mark_count;
    r->agenda.count = 0;
    EACH(t, mesh->train_count) {
        const int64_t cell = r->timing * mesh->train_count + t;
        if (timings->intervals[cell] > 0)
            add(r, timings->firsts[cell], timings->intervals[cell], PULSE, SF_JUMP, t);
        EACH(i, timings->dates[t]) add(r, *dates++, 0, PULSE, SF_JUMP, t);
    }
    EACH(i, mesh->switch_count)
        add(r, timings->switches[r->timing * mesh->switch_count + i], 0, STOP, SF_KINK, 0);
    for (const sf_mark *m = marks; m < marks + mesh->mark_count; m++) {
        if (!isfinite(m->time)) continue;
        add(r, m->time, m->every, STOP,
            m->length > 0   ? SF_SMOOTH
            : m->length < 0 ? SF_KINK
                            : SF_BEND,
            0);
        if (m->length > 0) add(r, m->time + m->length, m->every, STOP, SF_SMOOTH, 0);
    }
}

/* Returns the trains that are due. */
uint32_t sf_take_due(run *r)
{
    uint32_t trains = 0;
    while (r->agenda.count && since(r->agenda.items->time, r->now) <= r->resolution &&
           !r->budget.status) {
        entry due = take_first(r);
        note_break(r, due.order);
        if (due.kind == ECHO && due.segment > r->taps[due.index].segment)
            r->taps[due.index].segment = due.segment, r->taps[due.index].entered = due.time;
        if (due.kind == PULSE) {
            if (trains >> due.index & 1) r->budget.status = SF_REPEATED_PULSE;
            trains |= UINT32_C(1) << due.index;
            if (r->steps) r->now = due.time;
        }
        if (due.every > 0) {
            due.time.high = due.origin + ++due.count * due.every;
            sf_schedule(r, due);
        }
    }
    EACH(t, routine_of(r)->taps) {
        const double slip = since(r->now, r->taps[t].entered);
        if (fabs(slip) <= 2 * r->resolution) r->taps[t].slip = slip;
    }
    return trains;
}
