#define FLAVOUR sf_baseline_narrow
#define WIDTH 2
#define GROUP 1
#define WITH_NATIVE 1
#include "../lanes/flavour.h"
