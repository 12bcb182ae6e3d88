#define FLAVOUR sf_baseline_native
#define WIDTH 2
#define GROUP 2
#define WITH_NATIVE 1
#include "../lanes/flavour.h"
