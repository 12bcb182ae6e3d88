#define FLAVOUR sf_avx512_tape
#define WIDTH 8
#define GROUP 8
#define WITH_NATIVE 0
#define TARGET "avx512f,avx512dq,avx2,fma"
#include "../lanes/flavour.h"
