// Numbers that hold one value for each of LANES energies, so that one instruction serves them all.
// The build compiles the kernel once for each instruction set, with the matching LANES.

#pragma once

#include <cmath>

#if !defined(__GNUC__)
#undef LANES
#define LANES 1
#elif !defined(LANES)
#define LANES 2
#endif

namespace {

#if LANES > 1
typedef double Doubles __attribute__((vector_size(8 * LANES)));
#else
typedef double Doubles;
#endif
typedef decltype(Doubles() < Doubles()) Flags;

struct Mask {
    Flags v;
    Mask() = default;
    Mask(int) : v() {}  // Cython writes `= 0` on its error paths.
    static Mask of(Flags v) { Mask m; m.v = v; return m; }
};

struct Real {
    Doubles v;
    Real() = default;
    Real(double x) : v(x - Doubles()) {}
    static Real of(Doubles v) { Real x; x.v = v; return x; }
};

#if LANES > 1
inline bool is_set(Mask m, int lane) { return m.v[lane] != 0; }
inline double get(Real x, int lane) { return x.v[lane]; }
inline void put(Real *x, int lane, double value) { x->v[lane] = value; }
#else
inline bool is_set(Mask m, int) { return m.v; }
inline double get(Real x, int) { return x.v; }
inline void put(Real *x, int, double value) { x->v = value; }
#endif

inline Real operator+(Real a, Real b) { return Real::of(a.v + b.v); }
inline Real operator-(Real a, Real b) { return Real::of(a.v - b.v); }
inline Real operator*(Real a, Real b) { return Real::of(a.v * b.v); }
inline Real operator/(Real a, Real b) { return Real::of(a.v / b.v); }
inline Real operator-(Real a) { return Real::of(-a.v); }

// Any comparison with NaN is false.
inline Mask less(Real a, Real b) { return Mask::of(a.v < b.v); }
inline Mask invert(Mask m) { return Mask::of(m.v == Flags()); }
inline Mask operator&(Mask a, Mask b) { return Mask::of(a.v & b.v); }
inline Mask operator|(Mask a, Mask b) { return Mask::of(a.v | b.v); }
inline Real pick(Mask m, Real a, Real b) { return Real::of(m.v ? a.v : b.v); }
inline Real smaller(Real a, Real b) { return pick(less(b, a), b, a); }
inline Real larger(Real a, Real b) { return pick(less(a, b), b, a); }

inline bool some(Mask m) {
    int found = 0;
    for (int lane = 0; lane < LANES; lane++) found |= is_set(m, lane);
    return found;
}

inline Real root(Real x) {
    Real result = 0.0;
    for (int lane = 0; lane < LANES; lane++) put(&result, lane, std::sqrt(get(x, lane)));
    return result;
}

struct Complex {
    Real re, im;
    Complex() = default;
    Complex(Real re, Real im) : re(re), im(im) {}
};

inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
inline Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
inline Complex operator-(Complex a) { return {-a.re, -a.im}; }
inline Complex operator*(Complex a, Real b) { return {a.re * b, a.im * b}; }
inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// sum + a b, written so that it compiles to four fused instructions.
inline Complex add_product(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

inline Real square(Complex a) { return a.re * a.re + a.im * a.im; }
inline Real taxicab(Complex a) { return larger(a.re, -a.re) + larger(a.im, -a.im); }
inline Complex conjugate(Complex a) { return {a.re, -a.im}; }
inline Complex reciprocal(Complex a) { return conjugate(a) * (Real(1.0) / square(a)); }
inline Complex choose(Mask m, Complex a, Complex b) {
    return {pick(m, a.re, b.re), pick(m, a.im, b.im)};
}
inline void swap_where(Mask m, Complex *a, Complex *b) {
    const Complex old = *a;
    *a = choose(m, *b, old);
    *b = choose(m, old, *b);
}

struct Scalar {  // NumPy's complex128.
    double re, im;
};

inline Complex spread(Scalar x) { return {x.re, x.im}; }
inline const Complex &spread(const Complex &x) { return x; }

// The widest lanes that both this processor and the operating system support.
inline int supported_lanes() {
#if defined(__GNUC__) && defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("fma"))
        return 8;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
    return LANES;
}

}  // namespace
