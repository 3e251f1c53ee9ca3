// Products and inverses of large row-major matrices of lanes. Such a matrix outgrows the first
// cache from about 16 rows on, so these work on tiles that stay in the registers.

#pragma once

#include <algorithm>

#include "lanes.h"

namespace {

// out (+)= a b on ROWS x COLUMNS entries. The rows of b follow each other directly.
template <int ROWS, int COLUMNS, class Entry>
inline void tile(
    const Entry *a, int a_stride, const Complex *b, Complex *out, int stride, int inner, bool add
) {
    Complex sums[ROWS][COLUMNS];
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j < COLUMNS; j++) {
            sums[i][j].re = add ? out[i * stride + j].re : Real(0.0);
            sums[i][j].im = add ? out[i * stride + j].im : Real(0.0);
        }
    for (int k = 0; k < inner; k++)
        for (int i = 0; i < ROWS; i++)
            for (int j = 0; j < COLUMNS; j++)
                sums[i][j] = add_product(sums[i][j], spread(a[i * a_stride + k]), b[k * COLUMNS + j]);
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j < COLUMNS; j++) {
            out[i * stride + j].re = sums[i][j].re;
            out[i * stride + j].im = sums[i][j].im;
        }
}

constexpr int TILE = LANES == 8 ? 4 : 2;  // AVX-512 has twice the registers.
constexpr int DEPTH = 40;                 // So many rows of a tile of b stay in the first cache.

template <int ROWS, int COLUMNS, class Entry>
inline void columns_of_product(
    const Entry *a, int a_stride, const Complex *b, int b_stride, Complex *out, int stride,
    int rows, int inner, bool add
) {
    Complex packed[DEPTH * COLUMNS];
    for (int k = 0; k < inner; k++)
        for (int j = 0; j < COLUMNS; j++) packed[k * COLUMNS + j] = b[k * b_stride + j];
    int i = 0;
    for (; i + ROWS <= rows; i += ROWS)
        tile<ROWS, COLUMNS>(a + i * a_stride, a_stride, packed, out + i * stride, stride, inner, add);
    for (; i < rows; i++)
        tile<1, COLUMNS>(a + i * a_stride, a_stride, packed, out + i * stride, stride, inner, add);
}

// out (+)= a b, for a of rows x inner entries, which may be the same in all lanes.
template <class Entry>
void product(
    const Entry *a, int a_stride, const Complex *b, int b_stride, Complex *out, int stride,
    int rows, int inner, int columns, bool add
) {
    const int parts = (inner + DEPTH - 1) / DEPTH;
    for (int part = 0, k = 0; part < parts; part++, add = true) {
        const int depth = (inner - k) / (parts - part);
        const Complex *rest = b + k * b_stride;
        int j = 0;
        for (; j + TILE <= columns; j += TILE)
            columns_of_product<2, TILE>(
                a + k, a_stride, rest + j, b_stride, out + j, stride, rows, depth, add);
        for (; j < columns; j++)
            columns_of_product<4, 1>(
                a + k, a_stride, rest + j, b_stride, out + j, stride, rows, depth, add);
        k += depth;
    }
}

// Each lane's pivot in a column of `count` entries: the first, unless another is twice as large.
inline Real pivot_rows(const Complex *column, int stride, int count) {
    Real best = Real(4.0) * square(column[0]), rows = 0.0;
    for (int i = 1; i < count; i++) {
        const Real size = square(column[i * stride]);
        rows = pick(less(best, size), double(i), rows);
        best = larger(best, size);
    }
    return rows;
}

struct Exchange {
    Mask lanes;
    int first, second;
};

// Gauss-Jordan elimination in place, PANEL columns at a time. `work` holds (2 PANEL + LANES) n.
template <int PANEL>
void eliminate(Complex *a, Complex *work, int n) {
    static_assert(sizeof(Exchange) <= sizeof(Complex), "An exchange takes the room of an entry.");
    Complex *panel = work, *pivotal = work + PANEL * n;
    Exchange *exchanges = reinterpret_cast<Exchange *>(work + 2 * PANEL * n);
    const Complex nothing(0.0, 0.0);
    int exchanged = 0;
    for (int start = 0; start < n; start += PANEL) {
        const int width = std::min(PANEL, n - start), end = start + width;
        for (int i = 0; i < n; i++)
            for (int j = 0; j < PANEL; j++)
                panel[i * PANEL + j] = j < width ? a[i * n + start + j] : nothing;
        for (int k = start, column = 0; k < end; k++, column++) {
            Complex *top = panel + k * PANEL, row[PANEL];
            Real rows = pivot_rows(top + column, PANEL, n - k);
            for (int lane = 0; lane < LANES; lane++) {
                const int i = int(get(rows, lane));
                if (!i) continue;
                const Mask lanes = less(i - 0.5, rows) & less(rows, i + 0.5);
                rows = pick(lanes, 0.0, rows);
                exchanges[exchanged++] = {lanes, k, k + i};
                for (int j = 0; j < n; j++) swap_where(lanes, &a[k * n + j], &a[(k + i) * n + j]);
                for (int j = 0; j < PANEL; j++) swap_where(lanes, &top[j], &top[i * PANEL + j]);
            }
            const Complex inverse = reciprocal(top[column]);
            top[column] = Complex(1.0, 0.0);
            for (int j = 0; j < PANEL; j++) row[j] = top[j] * inverse;
            for (Complex *other = panel; other < panel + n * PANEL; other += PANEL) {
                const Complex factor = -other[column];
                other[column] = nothing;
                for (int j = 0; j < PANEL; j++) other[j] = add_product(other[j], factor, row[j]);
            }
            std::copy(row, row + PANEL, top);
        }
        std::copy(a + start * n, a + end * n, pivotal);
        std::fill(a + start * n, a + end * n, nothing);
        product(panel, PANEL, pivotal, n, a, n, n, width, start, true);
        product(panel, PANEL, pivotal + end, n, a + end, n, n, width, n - end, true);
        for (int i = 0; i < n; i++)
            for (int j = 0; j < width; j++) a[i * n + start + j] = panel[i * PANEL + j];
    }
    for (Complex *row = a; row < a + n * n; row += n)
        for (Exchange *x = exchanges + exchanged; x-- > exchanges;)
            swap_where(x->lanes, &row[x->first], &row[x->second]);
}

constexpr int TILED = 16;  // From this size on, a matrix has room for the work of `eliminate`.

// out = a^-1, with each lane's own pivots. This overwrites a.
inline void tiled_inverse(Complex *a, Complex *out, int n) {
    std::copy(a, a + n * n, out);
    if (n < 48)
        eliminate<4>(out, a, n);
    else
        eliminate<8>(out, a, n);
}

}  // namespace
