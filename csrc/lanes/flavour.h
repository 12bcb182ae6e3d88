/* One flavour of the kernel. The including file defines:
 *
 *   FLAVOUR      the name of its sf_flavour
 *   WIDTH        members in a vector
 *   GROUP        vectors in a block: two hide the latency of compiled code, while the tape needs
 *                more to hide its dispatch
 *   WITH_NATIVE  whether it holds the catalogue's compiled code
 *   TARGET       the x86 features that it needs, if any */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../flavours.h"
#include "../outcome.h"

#if SF_X86 || !defined(TARGET)
#if SF_X86
#include <immintrin.h>
#endif

#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
PRAGMA(GCC target(TARGET))
#endif

/* In order: each builds on those before it. */
#include "vectors.h"
#include "block.h"
#include "tape.h"
#include "steppers.h"
#include "load.h"
#include "observe.h"
#include "accuracy.h"
#include "trend.h"
#include "settle.h"
#include "drive.h"

#if defined(TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

const sf_flavour FLAVOUR = {LANES, run_group};
#endif
