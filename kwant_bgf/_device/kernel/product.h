// The one matrix product that does nearly all the work of the elimination.

#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

#include "numbers.h"

namespace elimination {
namespace {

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

#if defined(__AVX512F__)
// For one point, the lanes run down the columns instead. On fronts that fit in the cache this is
// twice as fast as the BLAS of the wheels, which copies its factors and may not use these vectors.
// It does V vectors, of which the last is cut to `mask`, of N columns.
template <int V, int N, class T>
inline void band(int k, __mmask8 mask, View<T> a, View<T> b, View<T> c, View<T> to) {
    constexpr int PARTS = sizeof(T) / sizeof(double);
    auto part = [mask](int v) { return v == V - 1 ? mask : __mmask8(255); };
    __m512d sums[PARTS][V][N] = {}, column[V];
    for (int l = 0; l < k; l++) {
        for (int v = 0; v < V; v++)
            column[v] = _mm512_maskz_loadu_pd(part(v), lanes(a(0, l)) + 8 * v);
        for (int j = 0; j < N; j++)
            for (int p = 0; p < PARTS; p++)
                for (int v = 0; v < V; v++) sums[p][v][j] += column[v] * lanes(b(l, j))[p];
    }
    for (int j = 0; j < N; j++)
        for (int v = 0; v < V; v++) {
            __m512d sum = sums[0][v][j];
            if (PARTS == 2) {  // Add i times the second.
                const __m512d second = sums[PARTS - 1][v][j], one = _mm512_set1_pd(1);
                sum = _mm512_fmaddsub_pd(sum, one, _mm512_shuffle_pd(second, second, 0x55));
            }
            const __m512d old = _mm512_maskz_loadu_pd(part(v), lanes(c(0, j)) + 8 * v);
            _mm512_mask_storeu_pd(lanes(to(0, j)) + 8 * v, part(v), old - sum);
        }
}

template <int N, class T> void bands(int m, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    constexpr int PARTS = sizeof(T) / sizeof(double), ROWS = 8 / PARTS;
    for (int i = 0; i < m; i += 3 * ROWS) {
        const int left = std::min(m - i, 3 * ROWS) * PARTS;
        const __mmask8 mask = 255 >> (-left & 7);
        if (left > 16) band<3, N>(k, mask, a.from(i, 0), b, c.from(i, 0), to.from(i, 0));
        else if (left > 8) band<2, N>(k, mask, a.from(i, 0), b, c.from(i, 0), to.from(i, 0));
        else band<1, N>(k, mask, a.from(i, 0), b, c.from(i, 0), to.from(i, 0));
    }
}

template <class T, class = std::enable_if_t<width<T> == 1>>
bool by_bands(int m, int n, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    if (a.down != 1 || c.down != 1 || Index(m) * k * sizeof(T) > 1 << 19) return false;
    int j = 0;
    for (; j + 4 <= n; j += 4) bands<4>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
    for (; j < n; j++) bands<1>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
    return true;
}
#endif

template <class... Any> bool by_bands(Any...) { return false; }

// to = c - a b, where a is m x k and b is k x n. `to` may be c.
template <class T>
inline void subtract(int m, int n, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    if (by_bands(m, n, k, a, b, c, to)) return;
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
