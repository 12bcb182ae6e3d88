/* What became of a member. docs/outcomes.md states the rule. */
#ifndef SF_OUTCOME_H
#define SF_OUTCOME_H

#include "seirs.h"

enum { SF_SPANS = 4 };

/* Below this, increments underflow and the values stop meaning anything. */
#define SF_UNDERFLOW 1e-290

/* A peak counts as higher or lower than the last by this factor, well past the error in finding it.
 */
#define SF_CLEARLY 1.1
/* An infection is about to underflow if it is below the first, or falls by the second a window. */
#define SF_NEARLY_GONE 1e-200
#define SF_PLUNGE 1e-5

/* A number for each span and row, at data[(span * rows + row) * stride]. The rows are the
 * compartments, then the infection: the infectious total as a share of the population. */
typedef struct {
    const double *data;
    size_t rows, stride;
} sf_table;

/* One member's run. Its second half is cut into spans of whole windows. */
typedef struct {
    const sf_program *program;
    double tol;
    sf_table least, most, last; /* in each span */
    sf_table fading;            /* at the ends of the last windows before an underflow, or 0 */
    sf_table scale, final;      /* one span: the largest size in the run, and the end */
    double swing;               /* the infection's greatest value over its least */
    double upturns;             /* of the infection, in the second half */
    double higher_peaks, lower_peaks; /* how many of its peaks are clearly so, after the last */
    bool has_spans;     /* they are not filled in a short run, or once it has settled */
    bool is_off_season; /* the windows do not follow the seasons or pulses that there are */
} sf_trend;

typedef struct {
    sf_outcome outcome;
    sf_doubt doubt;
} sf_verdict;

sf_verdict sf_judge_trend(const sf_trend *trend);
sf_verdict sf_judge_underflow(const sf_trend *trend);
/* Of a member in a periodic state, whose infection has this height and does not vanish. */
sf_verdict sf_judge_steady(const sf_trend *trend, double height);

#endif
