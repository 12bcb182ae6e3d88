/* One flavour of the kernel. The including file defines FLAVOUR, the name of its sf_flavour, and
 * what target.h asks for. */
#include <float.h>
#include <stdlib.h>
#include <string.h>

#include "../flavours.h"
#include "../outcome.h"
#include "../padded.h"

#if defined(__x86_64__) || ISA == 0
#define UNROLLS_ROWS 0 /* the tape learns their number at run time */
/* In order: each builds on those before it. Compiled code is made from those up to rk4.h too. */
#include "target.h"
#include "vectors.h"
#include "maths.h"
#include "track.h"
#include "stage.h"
#include "paced_lags.h"
#include "lags.h"
#include "monitors.h"
#include "rk4.h"

#include "block.h"
#include "tape.h"
#include "observe.h"
#include "paced.h"
#include "paced_outputs.h"
#include "terms.h"
#include "load.h"
#include "kinks.h"
#include "accuracy.h"
#include "trend.h"
#include "counters.h"
#include "settle.h"
#include "regroup.h"
#include "summary.h"
#include "forecast.h"
#include "drive.h"
END_TARGET

const sf_flavour FLAVOUR = {LANES, run_cohort};
#endif
