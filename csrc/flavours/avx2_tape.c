#define FLAVOUR sf_avx2_tape
#define WIDTH 4
#define GROUP 8
#define WITH_NATIVE 0
#define TARGET "avx2,fma"
#include "../lanes/flavour.h"
