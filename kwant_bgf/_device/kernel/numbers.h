// The numbers of the elimination, and the one matrix product that does nearly all of its work.
// A number is real or complex, and holds one point of a sweep (double) or LANES of them (Doubles).

#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>
#include <type_traits>

#include "lanes.h"

namespace elimination {
namespace {

using Index = std::ptrdiff_t;

template <class R> struct Pair { R re, im; };
using Number = Pair<double>;

template <class T> struct Parts { using Type = T; };
template <class R> struct Parts<Pair<R>> { using Type = R; };
template <class T> using Part = typename Parts<T>::Type;
template <class T> constexpr int width = sizeof(Part<T>) / sizeof(double);

template <class R> double *lanes(R &x) { return reinterpret_cast<double *>(&x); }
template <class R> R spread(double x) { return x - R(); }
template <class R> R most(R a, R b) { return a < b ? b : a; }
template <class R> R least(R a, R b) { return b < a ? b : a; }

template <class R> double lowest(R x) {
    return *std::min_element(lanes(x), lanes(x) + width<R>);
}

template <class R> R square_root(R x) {
    for (int lane = 0; lane < width<R>; lane++) lanes(x)[lane] = std::sqrt(lanes(x)[lane]);
    return x;
}

template <class R> Pair<R> operator*(Pair<R> a, R b) { return {a.re * b, a.im * b}; }
template <class R> Pair<R> operator*(Pair<R> a, Pair<R> b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class R> void add(R &sum, R x) { sum += x; }
template <class R> void add(Pair<R> &sum, R x) { sum.re += x; }
template <class R> void add(Pair<R> &sum, Pair<R> x) { sum.re += x.re, sum.im += x.im; }

// sum - a b
template <class R> R reduced(R sum, R a, R b) { return sum - a * b; }
template <class R> Pair<R> reduced(Pair<R> sum, Pair<R> a, Pair<R> b) {
    return {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}

// Within a factor of the root of two of the modulus.
template <class R> R size(R x) { return most(x, -x); }
template <class R> R size(Pair<R> x) { return size(x.re) + size(x.im); }
template <class R> R squared(R x) { return x * x; }
template <class R> R squared(Pair<R> x) { return x.re * x.re + x.im * x.im; }

template <class R> R inverted(R x) { return 1.0 / x; }
template <class R> Pair<R> inverted(Pair<R> x) {
    R unit = 1.0 / size(x);  // The square of a hard wall could overflow.
    x = x * unit;
    return Pair<R>{x.re, -x.im} * (unit / squared(x));
}

// A real number takes the real part.
template <class R> void fill(R &x, Number value) { x = spread<R>(value.re); }
template <class R> void fill(Pair<R> &x, Number value) {
    x = {spread<R>(value.re), spread<R>(value.im)};
}
template <class R> void write(R &x, int lane, Number value) { lanes(x)[lane] = value.re; }
template <class R> void write(Pair<R> &x, int lane, Number value) {
    lanes(x.re)[lane] = value.re, lanes(x.im)[lane] = value.im;
}
template <class R> Number read(Pair<R> &x, int lane) {
    return {lanes(x.re)[lane], lanes(x.im)[lane]};
}

// Aligned memory that grows at its end, and is not initialised.
template <class T> class Stack {
    void *memory = nullptr;
    Index capacity = 0;

  public:
    T *data = nullptr;
    Index top = 0;

    Stack() = default;
    Stack(const Stack &) = delete;
    ~Stack() { std::free(memory); }

    void reserve(Index count) {
        if (count <= capacity) return;
        capacity = std::max(count, 2 * capacity);
        void *larger = std::malloc(capacity * sizeof(T) + 64);
        if (!larger) throw std::bad_alloc();
        T *aligned = reinterpret_cast<T *>((reinterpret_cast<std::uintptr_t>(larger) | 63) + 1);
        if (top) std::memcpy(aligned, data, top * sizeof(T));
        std::free(memory);
        memory = larger, data = aligned;
    }

    // This may move what is already there.
    T *push(Index count) {
        reserve(top + count + 1);
        top += count;
        return data + top - count;
    }
};

template <class T> struct View {
    T *data;
    Index down, across;
    T &operator()(Index i, Index j) const { return data[i * down + j * across]; }
    View from(Index i, Index j) const { return {data + i * down + j * across, down, across}; }
    View transposed() const { return {data, across, down}; }
};

// SciPy's BLAS, for real and for complex numbers.
using Gemm = void (*)(const char *, const char *, int *, int *, int *, void *, void *, int *,
                      void *, int *, void *, void *, int *);
using Gemv = void (*)(const char *, int *, int *, void *, void *, int *, void *, int *, void *,
                      void *, int *);
Gemm gemm[2];
Gemv gemv[2];

template <class T> void by_blas(int m, int n, int k, View<T> a, View<T> b, View<T> c) {
    if (m == 1 && n > 1) return by_blas(n, 1, k, b.transposed(), a.transposed(), c.transposed());
    Number minus = {-1, 0}, one = {1, 0};
    const int kind = sizeof(T) == sizeof(Number);
    const char *first = a.down == 1 && a.across >= m ? "N" : "T";
    const char *second = b.down == 1 && b.across >= k ? "N" : "T";
    int lda = *first == 'N' ? a.across : a.down, ldb = *second == 'N' ? b.across : b.down;
    int ldc = c.across, in = b.down, out = c.down;
    if (n > 1)
        gemm[kind](first, second, &m, &n, &k, &minus, a.data, &lda, b.data, &ldb, &one, c.data,
                   &ldc);
    else
        gemv[kind](first, *first == 'N' ? &m : &k, *first == 'N' ? &k : &m, &minus, a.data, &lda,
                   b.data, &in, &one, c.data, &out);
}

// As much of the product as fits in the registers.
template <int M, int N, class T>
inline void tile(int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    T sums[M][N];
    for (int j = 0; j < N; j++)
        for (int i = 0; i < M; i++) sums[i][j] = c(i, j);
    for (int l = 0; l < k; l++)
        for (int j = 0; j < N; j++)
            for (int i = 0; i < M; i++) sums[i][j] = reduced(sums[i][j], a(i, l), b(l, j));
    for (int j = 0; j < N; j++)
        for (int i = 0; i < M; i++) to(i, j) = sums[i][j];
}

template <int N, class T>
inline void strip(int m, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    constexpr int M = width<T> == 8 || N == 1 ? 4 : 2;
    int i = 0;
    for (; i + M <= m; i += M) tile<M, N>(k, a.from(i, 0), b, c.from(i, 0), to.from(i, 0));
    for (; i < m; i++) tile<1, N>(k, a.from(i, 0), b, c.from(i, 0), to.from(i, 0));
}

// to = c - a b, where a is m x k and b is k x n. `to` may be c.
template <class T>
inline void subtract(int m, int n, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    if (width<T> == 1 && Index(m) * n * k > 100) {
        for (int j = 0; j < n && to.data != c.data; j++) {
            if (c.down == 1) std::memcpy(&to(0, j), &c(0, j), m * sizeof(T));
            else for (int i = 0; i < m; i++) to(i, j) = c(i, j);
        }
        return by_blas(m, n, k, a, b, to);
    }
    constexpr int N = std::is_same<T, Part<T>>::value ? 4 : 2;
    int j = 0;
    for (; j + N <= n; j += N) strip<N>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
    for (; j < n; j++) strip<1>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
}

template <class T> inline void subtract(int m, int n, int k, View<T> a, View<T> b, View<T> c) {
    if (k) subtract(m, n, k, a, b, c, c);
}

}  // namespace
}  // namespace elimination
