#define FLAVOUR sf_avx2_wide
#define ISA 1
#define WIDE 1
#include "../lanes/flavour.h"
