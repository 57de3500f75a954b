/* The few things that Cython cannot say. c.pxd declares them. */
#ifndef CVXPD_C_H
#define CVXPD_C_H

#include <limits.h> /* Defines __GLIBC__, if that is the C library. */
#include <stdint.h>

/* gcc compiles a function of this return type twice, and the loader picks the version that the processor can run. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_ADDRESS__)
#if __GNUC__ >= 12
#define CVXPD_TARGET "arch=x86-64-v3"
#else
#define CVXPD_TARGET "avx2"
#endif
#define CVXPD_VECTORISED                                                                                          \
    __attribute__((target_clones(CVXPD_TARGET, "default"),                                                        \
                   optimize("O3", "associative-math", "no-signed-zeros", "no-trapping-math", "no-math-errno"))) void
#define CVXPD_INLINE static inline __attribute__((always_inline))
#else
#define CVXPD_VECTORISED void
#define CVXPD_INLINE static inline
#endif

CVXPD_INLINE int64_t cvxpd_bits_of(double value) {
    union { double value; int64_t bits; } both = {value};
    return both.bits;
}

CVXPD_INLINE double cvxpd_larger(double a, double b) { return (a < b || b != b) ? b : a; }
CVXPD_INLINE double cvxpd_smaller(double a, double b) { return (a > b || b != b) ? b : a; }

CVXPD_INLINE double cvxpd_clip(double value, double lower, double upper) {
    value = lower > value ? lower : value;
    return upper < value ? upper : value;
}

#endif
