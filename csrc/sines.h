/* The numbers behind sin and cos, in lanes and on the adaptive driver. */
#ifndef SF_SINES_H
#define SF_SINES_H

/* Adding this rounds to a whole number, and leaves it in the lowest bits. */
static const double SF_ROUNDER = 0x1.8p52;
static const double SF_INVERSE_PI = 0x1.45f306dc9c883p-2;
/* Up to this angle the multiples of each part of a quarter turn are exact. */
static const double SF_LARGEST_ANGLE = 1e6;
static const double SF_QUARTER_TURN[] = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2ep-69,
                                         0x1.b839a252049c1p-104};
/* (sin(x) / x - 1) / x^2 in powers of x^2, as a Chebyshev fit within a quarter turn. */
static const double SF_SINE_SERIES[] = {-0.16666666666666666,    0.008333333333333316,
                                        -0.00019841269841254966, 2.7557319219160833e-06,
                                        -2.505210761669045e-08,  1.6058977292642743e-10,
                                        -7.643969663988074e-13,  2.7314368769379893e-15};

#endif
