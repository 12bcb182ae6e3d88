#define FLAVOUR sf_baseline_tape
#define WIDTH 2
#define GROUP 16
#define WITH_NATIVE 0
#include "../lanes/flavour.h"
