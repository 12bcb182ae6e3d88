/* What discrete and distributed delays share. */
#ifndef SF_ADAPTIVE_HISTORY_H
#define SF_ADAPTIVE_HISTORY_H

#include "../quadrature.h"
#include "run.h"

INLINE int64_t piece_count(const history *h) { return h->dropped + (int64_t)h->pieces.count; }
INLINE piece *piece_at(const history *h, int64_t p) { return h->pieces.items + (p - h->dropped); }
INLINE void forget(history *h) { h->pieces.count = h->terms.count = 0, h->dropped = 0; }

INLINE double *terms_at(const history *h, int64_t p)
{
    return h->terms.items + (size_t)(p - h->dropped) * h->row;
}

INLINE double *add_piece(run *r, history *h, piece added)
{
    piece *slot = SF_EXTEND(&r->budget, h->pieces, 1);
    if (slot) *slot = added;
    return SF_EXTEND(&r->budget, h->terms, h->row);
}

/* Of a distributed delay; 0 for another. */
INLINE int32_t read_count(const run *r, int32_t index)
{
    const sf_routine_tap *own = routine_of(r)->tap_list + index;
    return own->is_distributed ? own[1].first_read - own->first_read : 0;
}

INLINE int32_t given_piece(const sf_task *task, double time)
{
    return sf_piece_holding(task->past_edges, task->past_pieces, time);
}

/* history.c */
SF_PART double sf_given_value(const run *r, int32_t kept, int32_t p, double time, double *slope);
SF_PART void sf_drop_old_pieces(run *r, history *h);

/* integrals.c */
SF_PART void sf_begin_integrals(run *r);
SF_PART void sf_keep_integrands(run *r);
SF_PART void sf_read_integral(run *r, int32_t index, double offset, bool with_slopes);

/* clusters.c */
SF_PART void sf_lay_out_clusters(run *r);
SF_PART void sf_add_cluster(run *r);
SF_PART int64_t sf_read_cluster(run *r, int32_t index, int64_t p, double age);

#endif
