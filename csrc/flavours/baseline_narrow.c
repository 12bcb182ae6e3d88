#define FLAVOUR sf_baseline_narrow
#define ISA 0
#define WIDE 0
#include "../lanes/flavour.h"
