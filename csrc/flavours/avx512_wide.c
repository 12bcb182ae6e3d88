#define FLAVOUR sf_avx512_wide
#define ISA 2
#define WIDE 1
#include "../lanes/flavour.h"
