#define FLAVOUR sf_avx2_native
#define WIDTH 4
#define GROUP 2
#define WITH_NATIVE 1
#define TARGET "avx2,fma"
#include "../lanes/flavour.h"
