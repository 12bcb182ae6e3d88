#define FLAVOUR sf_avx512_native
#define WIDTH 8
#define GROUP 2
#define WITH_NATIVE 1
#define TARGET "avx512f,avx512dq,avx2,fma"
#include "../lanes/flavour.h"
