#define FLAVOUR sf_avx2_narrow
#define ISA 1
#define WIDE 0
#include "../lanes/flavour.h"
