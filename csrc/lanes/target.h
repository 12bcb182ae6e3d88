/* The instruction set and the width of block, for which the including file defines:
 *
 *   ISA   0 for the portable baseline, 1 for AVX2, 2 for AVX-512
 *   WIDE  1 for blocks of many members, 0 for blocks of two
 *
 * It ends with END_TARGET. */
#include <math.h>

#if defined(__x86_64__) && ISA > 0
#include <immintrin.h>
#elif defined(__x86_64__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

/* Members in a vector, and vectors in a block: enough to spread the cost of following the plan. */
#define WIDTH (WIDE ? 2 << ISA : 2)
#define GROUP (WIDE ? 8 : 1)

#if ISA == 2
#define TARGET "avx512f,avx512dq,avx2,fma"
#elif ISA == 1
#define TARGET "avx2,fma"
#endif

#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#elif defined(TARGET)
PRAGMA(GCC target(TARGET))
#define END_TARGET
#else
#define END_TARGET
#endif
