#define FLAVOUR sf_baseline_wide
#define ISA 0
#define WIDE 1
#include "../lanes/flavour.h"
