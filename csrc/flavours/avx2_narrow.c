#define FLAVOUR sf_avx2_narrow
#define WIDTH 2
#define GROUP 1
#define WITH_NATIVE 1
#define TARGET "avx2,fma"
#include "../lanes/flavour.h"
