/* There is no C library for this target, so this is all of <math.h>: what the FPU does itself. */
#ifndef GRBNET_MATH_H
#define GRBNET_MATH_H

#define INFINITY __builtin_inff()
#define fabs __builtin_fabs
#define fabsf __builtin_fabsf
#define sqrt __builtin_sqrt
#define sqrtf __builtin_sqrtf

#endif
