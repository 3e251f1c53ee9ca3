// Multifrontal Gaussian elimination of E - H. `_device/elimination.py` explains the method, and
// says what each array of a Problem holds. This file has four parts:
//
// 1. `subtract`, the one matrix product that does nearly all the work;
// 2. `Front`, the elimination within one dense matrix;
// 3. `Factors`, the way back from the last front to the first;
// 4. `Solver`, the way from the leaves of the tree to the last front.

#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#elif defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include <stdexcept>
#include <vector>

#include "lanes.h"

namespace elimination {
namespace {

enum Task { REMAINDER, ENTRIES, WAVES, COLUMNS };

// Entries of a matrix, sorted by the front that holds them first.
struct Listing {
    // Front f has the entries starts[f] ... starts[f + 1] - 1. `numbers` are their original places.
    const int *starts, *rows, *columns, *numbers;
};

// A dense term on some unknowns of the last front, at each point or the same at all.
struct Block {
    const Number *values;
    const int *places;
    Index size, step;  // `step` leads from one point's matrix to the next, and may be zero.
};

struct Problem {
    int task, orbitals, fronts;
    const int *order, *starts, *children, *boundary, *boundary_starts;  // The `Tree`.
    Listing hamiltonian, wanted;
    const Number *fixed, *varying;  // The entries of H: those of all sets, and each set's own.
    Index fixed_count, varying_count;

    int extra, recorded, block_count;  // `extra` counts the unknowns of all the borders.
    const Block *blocks;
    int first_source, sources;  // The recorded columns whose waves are wanted.
    const double *weights;      // Of each source at each point, for WAVES. Null stands for ones.

    Index points;
    const int *sets;
    const Number *energies;
    const double *scales;
    double threshold, null;  // See `Plan.run`.
    Index factor_size, widest;  // Only to reserve memory: the factors' size, and a front's.

    Number *values;
    Index value_count;  // For each point.
    Number *remainders;
    double *statistics;  // Three for each point: see `Eliminated`.
    int (*interrupted)();
};

// 1. The product.

// SciPy's BLAS, for real and for complex numbers.
using Gemm = void (*)(const char *, const char *, int *, int *, int *, void *, void *, int *,
                      void *, int *, void *, void *, int *);
using Gemv = void (*)(const char *, int *, int *, void *, void *, int *, void *, int *, void *,
                      void *, int *);
Gemm gemm[2];
Gemv gemv[2];

// c -= a b, for one point. BLAS wants column-major matrices, so a row-major one is passed as "T".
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


#if defined(__AVX512F__)
template <class T> double *parts(T &x) { return reinterpret_cast<double *>(&x); }

// For one point, the lanes run down the columns instead. On fronts that fit in the cache this is
// twice as fast as the BLAS of the wheels, which copies its factors and may not use these vectors.
// This finds to = c - a b on N columns. Each has V vectors, of which the last is cut to `mask`.
template <int V, int N, class T>
inline void band(int k, __mmask8 mask, View<T> a, View<T> b, View<T> c, View<T> to) {
    constexpr int PARTS = sizeof(T) / sizeof(double);
    auto part = [mask](int v) { return v == V - 1 ? mask : __mmask8(255); };
    __m512d sums[PARTS][V][N] = {}, column[V];
    for (int l = 0; l < k; l++) {
        for (int v = 0; v < V; v++)
            column[v] = _mm512_maskz_loadu_pd(part(v), parts(a(0, l)) + 8 * v);
        for (int j = 0; j < N; j++)
            for (int p = 0; p < PARTS; p++)
                for (int v = 0; v < V; v++) sums[p][v][j] += column[v] * parts(b(l, j))[p];
    }
    for (int j = 0; j < N; j++)
        for (int v = 0; v < V; v++) {
            __m512d sum = sums[0][v][j];
            if (PARTS == 2) {  // Add i times the second.
                const __m512d second = sums[PARTS - 1][v][j], one = _mm512_set1_pd(1);
                sum = _mm512_fmaddsub_pd(sum, one, _mm512_shuffle_pd(second, second, 0x55));
            }
            const __m512d old = _mm512_maskz_loadu_pd(part(v), parts(c(0, j)) + 8 * v);
            _mm512_mask_storeu_pd(parts(to(0, j)) + 8 * v, part(v), old - sum);
        }
}

// The same on m rows, three vectors at a time.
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

// The same on n columns. False if the columns are not contiguous, or a is larger than 512 kB.
template <class T, class = std::enable_if_t<lanes_of<T> == 1>>
bool by_bands(int m, int n, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    if (a.down != 1 || c.down != 1 || Index(m) * k * sizeof(T) > 1 << 19) return false;
    int j = 0;
    for (; j + 4 <= n; j += 4) bands<4>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
    for (; j < n; j++) bands<1>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
    return true;
}
#endif

// This is chosen without AVX-512, and for numbers that hold several points.
template <class... Any> bool by_bands(Any...) { return false; }

// to = c - a b, where a is m x k and b is k x n. `to` may be c.
template <class T>
inline void subtract(int m, int n, int k, View<T> a, View<T> b, View<T> c, View<T> to) {
    if (by_bands(m, n, k, a, b, c, to)) return;
    // A smaller product does not repay a call of BLAS.
    if (lanes_of<T> == 1 && Index(m) * n * k > 100) {
        for (int j = 0; j < n && to.data != c.data; j++) {
            if (c.down == 1) std::memcpy(&to(0, j), &c(0, j), m * sizeof(T));
            else for (int i = 0; i < m; i++) to(i, j) = c(i, j);
        }
        return by_blas(m, n, k, a, b, to);
    }
    // The columns of a strip whose sums fit in the registers.
    constexpr int N = std::is_same<T, RealOf<T>>::value ? 4 : 2;
    int j = 0;
    for (; j + N <= n; j += N)
        strip<Subtract, TILE, N>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
    for (; j < n; j++) strip<Subtract, 4, 1>(m, k, a, b.from(0, j), c.from(0, j), to.from(0, j));
}

// c -= a b.
template <class T> inline void subtract(int m, int n, int k, View<T> a, View<T> b, View<T> c) {
    if (k) subtract(m, n, k, a, b, c, c);
}

// 2. One front.
//
// Gaussian elimination within one front: a dense matrix whose first `summed` rows and columns are
// complete, and may be pivots. Complete means that no later front adds anything to them.
//
// A pivot must be within a fixed ratio of the largest entry of its row and of its column, in every
// lane. That bounds both triangular factors, and keeps a hard wall from spreading its rounding.
// If E is a level of the part that is eliminated so far, some column finds no such pivot. It is
// handed on to the next front. So nothing breaks down at the band centre of a clean lattice.
//
// The pivots are applied to the matrix PANEL at a time, as one product. In between, only the row
// and the column of a candidate are brought up to date.

// The rules for the pivots of a point, and what those tell of its accuracy.
template <class R> struct Pivoting {
    R threshold;  // The least ratio of a pivot to its row and column.
    R zero;       // A row and column below this are a state that couples to nothing.
    R ordinary;   // The size of the terms whose rounding each equation carries.
    R resonance;  // About `ordinary` times the sum of 1 / |E - level| over all levels.
    R smallest;   // The smallest pivot.
};

// A number of size about one that no symmetry is likely to single out.
inline Number generic(int row) {
    std::uint64_t bits = (row + 1) * 0x9E3779B97F4A7C15ull;
    bits = (bits ^ bits >> 29) * 0xBF58476D1CE4E5B9ull;
    double re = std::int16_t(bits >> 48) / 32768.0, im = std::int16_t(bits >> 32) / 32768.0;
    return {re + std::copysign(0.5, re), im};
}

template <class T> class Front {
    using R = RealOf<T>;
    Stack<T> memory;
    int panel;   // The first pivot that `matrix` has not been updated for.
    int mirror;  // After the pivot (i, j), the place on the diagonal that holds the entry (j, i).

  public:
    static constexpr int PANEL = lanes_of<T> == 1 ? 32 : 16;

    int n, summed, done;             // The size, the complete rows, and the pivots taken so far.
    int unknowns;                    // Rows and columns beyond these only record the result.
    std::vector<int> rows, columns;  // Their numbers in the whole system.
    View<T> matrix;
    View<T> lower, upper;  // Column k holds pivot k's column divided by the pivot, and its row.
    T *inverses;           // Of the pivots.
    T *probe;              // A right-hand side that stands for the rounding errors.

    // Reserve room for the widest front. Growing step by step would touch fresh memory each time.
    void expect(Index widest) { memory.reserve(3 * widest * widest); }

    // Make room for `rows` and `columns`, and fill it with zeros.
    void open(int complete, int recorded) {
        n = rows.size(), summed = complete, unknowns = n - recorded, done = panel = 0;
        const Index pitch = n | 1;  // A power of two would crowd a few lines of the cache.
        memory.top = 0;
        probe = memory.push(pitch * (n + 2 * summed + 2));
        std::memset(probe, 0, pitch * (n + 1) * sizeof(T));
        matrix = {probe + pitch, 1, pitch};
        lower = matrix.from(0, n), upper = lower.from(0, summed), inverses = &upper(0, summed);
    }

    // Take all the pivots there are. `pause` is told the work done, and may throw.
    template <class Pause> void eliminate(Pivoting<R> &pivoting, Pause pause) {
        // Go round the complete columns, until all that are left have failed one after the other.
        for (int next = 0, failures = 0; failures < summed - done; next++) {
            if (next < done || next >= summed) next = done;
            failures = pivot_in(next, pivoting) ? 0 : failures + 1;
            // A pivot off the diagonal is followed by its mirror image. That keeps a Hermitian
            // matrix so, and the empty rows of a flat band together with its empty columns.
            if (!failures && mirror >= done) pivot_in(mirror, pivoting);
            if (done - panel >= PANEL && done < summed) {
                update(matrix.from(done, done));
                pause(double(n - done) * (n - done) * PANEL);
            }
        }
        pause(double(n) * n * (done - panel + 1));
    }

    // Write the Schur complement on what is left.
    void update(View<T> to) {
        subtract(n - done, n - done, done - panel, lower.from(done, panel),
                 upper.from(done, panel).transposed(), matrix.from(done, done), to);
        panel = done;
    }

  private:
    // Bring a column or a row up to date in column `done` of `to`, and return its largest entry.
    // For a row, `source` is the transposed matrix, and the two factors change roles.
    // The recorded entries do not count towards the largest.
    R fetch(View<T> source, View<T> to, View<T> other, int index) {
        subtract(n - done, 1, done - panel, to.from(done, panel),
                 other.from(index, panel).transposed(), source.from(done, index),
                 to.from(done, done));
        const T *entries = &to(0, done);
        R even = R(), odd = R();
        int i = done;
        for (; i + 1 < unknowns; i += 2)
            even = larger(even, taxicab(entries[i])), odd = larger(odd, taxicab(entries[i + 1]));
        return larger(i < unknowns ? larger(even, taxicab(entries[i])) : even, odd);
    }

    // The merit is 1 or more in the lanes where the entry will do as a pivot beside `largest`.
    // In a row and column that are empty, any entry will do.
    R merit(T entry, R largest, const Pivoting<R> &pivoting) const {
        return pick(less(pivoting.zero, largest), taxicab(entry) / (pivoting.threshold * largest),
                    1e3 + 0.0 * largest);  // What is not a number stays so.
    }

    // Take a pivot in this column if there is one: on the diagonal, or else in the best row.
    bool pivot_in(int column, Pivoting<R> &pivoting) {
        const R height = fetch(matrix, lower, upper, column);
        auto accepts = [&](int row) {
            if (!(lowest_lane(merit(lower(row, done), height, pivoting)) >= 1)) return false;
            const R largest = larger(height, fetch(matrix.transposed(), upper, lower, row));
            if (!(lowest_lane(merit(lower(row, done), largest, pivoting)) >= 1)) return false;
            take(row, column, largest, pivoting);
            return true;
        };
        if (accepts(column)) return true;
        int best = column;
        double record = 0;
        for (int row = done; row < summed; row++) {
            const double found = lowest_lane(merit(lower(row, done), height, pivoting));
            if (found > record) record = found, best = row;
        }
        if (best != column && accepts(best)) return true;
        // An empty column does not tell which is the empty row that goes with it.
        if (lowest_lane(height - pivoting.zero) <= 0)
            for (int row = done; row < summed; row++)
                if (row != column && row != best && accepts(row)) return true;
        return false;
    }

    // Swap the rows `done` and `other`, or those columns if `whole` is the transposed matrix.
    void exchange(View<T> whole, View<T> factor, std::vector<int> &numbers, int other) {
        if (other == done) return;
        for (int j = done; j < n; j++) std::swap(whole(done, j), whole(other, j));
        for (int j = 0; j <= done; j++) std::swap(factor(done, j), factor(other, j));
        std::swap(numbers[done], numbers[other]);
    }

    // Move this entry to (done, done), and eliminate with it.
    void take(int row, int column, R largest, Pivoting<R> &pivoting) {
        // First swap rows and columns alike, so that the diagonal stays the diagonal.
        // A second swap of rows then fetches a pivot that lies off it.
        exchange(matrix.transposed(), upper, columns, column);
        mirror = row == column ? done : row == done ? column : row;
        for (int other : {column, mirror}) {
            exchange(matrix, lower, rows, other);
            std::swap(probe[done], probe[other]);
        }
        T pivot = lower(done, done), noise;
        // The pivot of a state that couples to nothing is noise, and may be far below the noise in
        // the recorded rows and columns. One of the size of `zero` leaves that unknown near zero.
        pivot += pick(less(pivoting.zero, largest), R(), 2.0 * pivoting.zero);
        const T inverse = inverses[done] = scaled_reciprocal(pivot);
        // Each equation adds a generic source to the probe, whose square is the size of its terms.
        // The probe is eliminated like a further column, so it grows where E is near a level.
        fill(noise, generic(rows[done]));
        probe[done] += noise * root(taxicab(pivot) + pivoting.ordinary);
        const T source = probe[done];
        pivoting.resonance += square(source) * taxicab(inverse);
        pivoting.smallest = smaller(pivoting.smallest, taxicab(pivot));
        T *multipliers = &lower(0, done);
        for (int i = ++done; i < n; i++) {
            multipliers[i] = multipliers[i] * inverse;
            probe[i] = subtract_product(probe[i], multipliers[i], source);
        }
    }
};

// 3. The way back.
//
// From the last front back to the first: entries of the inverse, or the waves that sources feed.
//
// With A = L D U, the inverse G obeys G L = (D U)^-1 and U G = (L D)^-1 (Takahashi's equations).
// They give G on a front from G on what that front handed on, and need no other entry.

template <class R> class Factors {
    using T = Pair<R>;
    // One front: its size, its pivots, and where it starts in `factors` and in `numbers`.
    struct Record { int n, done; Index values, numbers; };

    const Problem &problem;
    std::vector<Record> records;
    std::vector<int> numbers, row_place, column_place;
    // `pending` holds the parts of G, or of the waves, that wait for the fronts further down.
    Stack<T> factors, pending, memory;
    Stack<R> weights;

  public:
    explicit Factors(const Problem &problem) : problem(problem) {
        if (problem.task == REMAINDER) return;
        factors.reserve(problem.factor_size);
        row_place.resize(problem.orbitals + problem.extra + problem.recorded);
        column_place = row_place;
    }

    void clear() { records.clear(), numbers.clear(), factors.top = pending.top = 0; }

    void keep(const Front<R> &) {}  // Real fronts serve the remainder alone.

    // Store a front's rows of U, with 1 / pivot on the diagonal. ENTRIES also needs L.
    void keep(const Front<T> &front) {
        if (problem.task == REMAINDER) return;
        const Index n = front.n, done = front.done;
        records.push_back({front.n, front.done, factors.top, Index(numbers.size())});
        numbers.insert(numbers.end(), front.rows.begin(), front.rows.end());
        numbers.insert(numbers.end(), front.columns.begin(), front.columns.end());
        T *upper = factors.push((problem.task == ENTRIES ? 2 : 1) * n * done);
        for (Index k = 0; k < done; k++) {
            for (Index i = k + 1; i < n; i++)
                upper[k * n + i] = front.upper(i, k) * front.inverses[k];
            upper[k * n + k] = front.inverses[k];
            if (problem.task == ENTRIES)
                std::copy(&front.lower(k, k), &front.lower(n, k), upper + (done + k) * n + k);
        }
    }

    // Write the results of `count` points, from the one with the number `point` on.
    template <class Pause> void unwind(Index point, int count, Pause pause) {
        const bool waves = problem.task != ENTRIES;
        Number *results = problem.values + point * problem.value_count;
        weights.top = 0;
        R *weight = weights.push(problem.sources);
        for (int c = 0; c < problem.sources; c++)
            for (int lane = 0; lane < lanes_of<T>; lane++) {
                const Index place = (point + std::min(lane, count - 1)) * problem.sources + c;
                put(weight + c, lane, problem.weights ? problem.weights[place] : 1);
            }
        // The subtree of front f is first[f] ... f. So its last child is f - 1, and the child
        // before any other is first[child] - 1.
        std::vector<int> first(problem.fronts);
        for (int f = 0; f < problem.fronts; f++) {
            first[f] = f;
            for (int c = 0; c < problem.children[f]; c++) first[f] = first[first[f] - 1];
        }
        std::vector<int> below;
        for (int f = problem.fronts - 1; f >= 0; f--) {
            const Record own = records[f];
            const int n = own.n, done = own.done, rest = n - done;
            const int *rows = numbers.data() + own.numbers, *columns = rows + n;
            // One column for each unknown, and one row for each equation or source: G transposed.
            const int height = waves ? problem.sources : n, skip = waves ? 0 : done;
            const Index pitch = height | 1;
            memory.top = 0;
            View<T> x = {memory.push(pitch * n), 1, pitch};
            std::memset(x.data, 0, pitch * n * sizeof(T));
            // Start from the unknowns that the front handed on. In the last front those are the
            // recorded ones, and each wave has the amplitude one on its source.
            if (f == problem.fronts - 1) {
                for (int c = 0; waves && c < height; c++)
                    fill(x(c, done + problem.first_source + c), {1, 0});
            } else {
                pending.top -= Index(height - skip) * rest;
                for (Index j = 0; j < rest; j++)
                    std::copy_n(pending.data + pending.top + j * (height - skip), height - skip,
                                &x(skip, done + j));
            }
            View<T> upper = {factors.data + own.values, 1, n};
            substitute(x, height, n, done, upper, waves, pause);

            for (int i = 0; i < n; i++) row_place[rows[i]] = column_place[columns[i]] = i;
            if (problem.task == WAVES) write_waves(x, f, weight, results, count);
            else write_entries(x, f, results, count);
            below.clear();
            for (int c = 0, child = f - 1; c < problem.children[f]; c++, child = first[child] - 1)
                below.push_back(child);
            for (int c = below.size() - 1; c >= 0; c--) hand_down(x, records[below[c]], waves);
        }
    }

  private:
    // Extend x to the front's own pivots k, from the last to the first. With sums over l > k,
    //
    //     G[k, j] = -sum U[k, l] G[l, j],      G[j, k] = -sum G[j, l] L[l, k]      for j > k,
    //     G[k, k] = 1 / pivot - sum G[k, l] L[l, k].
    //
    // Waves need only the first of these, with j for the source.
    // The terms with l beyond a panel of pivots are summed for the whole panel at once.
    template <class Pause>
    void substitute(View<T> x, int height, int n, int done, View<T> upper, bool waves,
                    Pause pause) {
        const View<T> lower = upper.from(0, waves ? 0 : done).transposed();
        for (int end = done; end > 0; end -= Front<T>::PANEL) {
            const int start = std::max(0, end - Front<T>::PANEL), rest = n - end;
            const int top = waves ? 0 : end, tall = height - top;
            subtract(tall, end - start, rest, x.from(top, end), upper.from(end, start),
                     x.from(top, start));
            if (!waves)
                subtract(end - start, rest, rest, lower.from(start, end), x.from(end, end),
                         x.from(start, end));
            for (int k = end - 1; k >= start; k--) {
                const int next = k + 1, near = end - next, all = n - next;
                subtract(tall, 1, near, x.from(top, next), upper.from(next, k), x.from(top, k));
                if (waves) continue;
                subtract(1, rest, near, lower.from(k, next), x.from(next, end), x.from(k, end));
                subtract(near, 1, all, x.from(next, next), upper.from(next, k), x.from(next, k));
                subtract(1, near, all, lower.from(k, next), x.from(next, next), x.from(k, next));
                x(k, k) = upper(k, k);
                subtract(1, 1, all, lower.from(k, next), x.from(next, k), x.from(k, k));
            }
            pause(2.0 * height * n * (end - start));
        }
    }

    // Put the part of x that a child handed on into `pending`, in the child's order.
    void hand_down(View<T> x, Record child, bool waves) {
        const int rest = child.n - child.done, height = waves ? problem.sources : rest;
        const int *rows = numbers.data() + child.numbers + child.done, *columns = rows + child.n;
        T *to = pending.push(Index(height) * rest);
        for (int j = 0; j < rest; j++) {
            const T *from = &x(0, column_place[columns[j]]);
            for (int i = 0; i < height; i++) *to++ = from[waves ? i : row_place[rows[i]]];
        }
    }

    // Write the wanted entries that belong to this front: one of G, or one for each wave.
    void write_entries(View<T> x, int front, Number *results, int count) {
        const Listing &wanted = problem.wanted;
        for (int e = wanted.starts[front]; e < wanted.starts[front + 1]; e++) {
            const bool single = problem.task == ENTRIES;
            const Index length = single ? 1 : problem.sources;
            T *row = &x(single ? row_place[wanted.columns[e]] : 0, column_place[wanted.rows[e]]);
            for (int lane = 0; lane < count; lane++) {
                Number *to = results + lane * problem.value_count + wanted.numbers[e] * length;
                for (Index c = 0; c < length; c++) to[c] = read(row[c], lane);
            }
        }
    }

    // Write sum_c weight[c] wave_c[i] conj(wave_c[j]) for this front's wanted entries (i, j).
    void write_waves(View<T> x, int front, const R *weight, Number *results, int count) {
        const Listing &wanted = problem.wanted;
        for (int e = wanted.starts[front]; e < wanted.starts[front + 1]; e++) {
            const T *a = &x(0, column_place[wanted.rows[e]]);
            const T *b = &x(0, column_place[wanted.columns[e]]);
            T total = {R(), R()};
            for (int c = 0; c < problem.sources; c++) {
                total.re += weight[c] * (a[c].re * b[c].re + a[c].im * b[c].im);
                total.im += weight[c] * (a[c].im * b[c].re - a[c].re * b[c].im);
            }
            for (int lane = 0; lane < count; lane++)
                results[lane * problem.value_count + wanted.numbers[e]] = read(total, lane);
        }
    }
};

// 4. The way to the last front.
//
// Eliminate E - H front by front, from the leaves of the tree to the contacts at its root.
// The leads enter in the last front only, so a real device at a real energy is real until then.

template <class T> class Solver {
    using R = RealOf<T>;
    static constexpr int WIDTH = lanes_of<T>;
    // What a front hands on: a matrix and its probe. The first `late` found no pivot.
    struct Update { int n, late; Index values, numbers; };

    const Problem &problem;
    Front<T> front;
    Front<Pair<R>> last;
    Factors<R> factors;
    Stack<T> stack;
    std::vector<Update> updates;
    std::vector<int> numbers, row_place, column_place, places;
    Index points[WIDTH];
    const Number *varying[WIDTH];
    bool one_set;  // Whether all the lanes have the same Hamiltonian.
    double work = 0;  // Multiplications since the last look for an interrupt.

  public:
    explicit Solver(const Problem &problem)
        : problem(problem), factors(problem),
          row_place(problem.orbitals + problem.extra + problem.recorded), column_place(row_place) {}

    // Solve some consecutive points. False if there are no pivots that suit them all.
    bool solve(Index first, int count) {
        front.expect(problem.widest), stack.reserve(2 * problem.widest * problem.widest);
        Pair<R> energy = {};
        R scale = {};
        one_set = true;
        for (int lane = 0; lane < WIDTH; lane++) {
            const Index point = points[lane] = first + std::min(lane, count - 1);
            varying[lane] = problem.varying + problem.sets[point] * problem.varying_count;
            one_set &= varying[lane] == varying[0];
            write(energy, lane, problem.energies[point]);
            put(&scale, lane, problem.scales[point]);
        }
        Pivoting<R> pivoting = {problem.threshold, problem.null * scale, scale + taxicab(energy),
                                R(), R()};
        auto pause = [this](double more) {
            if ((work += more * WIDTH) < 1e8) return;  // That takes a few milliseconds.
            work = 0;
            if (problem.interrupted()) throw std::runtime_error("interrupted");
        };
        updates.clear(), numbers.clear(), stack.top = 0, factors.clear();
        for (int f = 0; f < problem.fronts - 1; f++) {
            assemble(front, f, 0, 0);
            front.eliminate(pivoting, pause);
            // Points that need quite different pivots would put off more and more of them.
            // So give up once those outnumber the front's boundary, by more than a panel.
            if (WIDTH > 1 && front.summed - front.done > 16 + front.n - front.summed) return false;
            factors.keep(front);
            hand_on();
        }
        assemble(last, problem.fronts - 1, problem.extra, problem.recorded);
        for (int p = 0; p < problem.block_count; p++) add_block(problem.blocks[p]);
        pivoting.smallest = HUGE_VAL;  // Only the last front's pivots count.
        last.eliminate(pivoting, pause);
        if (last.done < last.summed) return false;
        const View<Pair<R>> rest = last.matrix.from(last.done, last.done);
        last.update(rest);
        factors.keep(last);

        if (problem.task != REMAINDER) factors.unwind(first, count, pause);
        Number *results = problem.remainders + first * problem.recorded * problem.recorded;
        // The recorded rows of the probe hold what its generic sources send into each channel.
        R dwell = R();
        for (int i = last.done; i < last.n; i++) dwell = larger(dwell, square(last.probe[i]));
        for (int lane = 0; lane < count; lane++) {
            double *own = problem.statistics + 3 * (first + lane);
            own[0] = get(pivoting.resonance, lane);
            own[1] = get(pivoting.smallest, lane);
            own[2] = get(dwell, lane);
            for (int i = 0; i < problem.recorded; i++)
                for (int j = 0; j < problem.recorded; j++) *results++ = read(rest(i, j), lane);
        }
        return true;
    }

  private:
    // Build front f from E - H and from its children's updates, which are then dropped.
    // Its rows are the children's late pivots, its own orbitals, and the later ones it touches.
    // The last front has the `extra` unknowns of the borders and the `recorded` rows after its own.
    template <class Q> void assemble(Front<Q> &to, int f, int extra, int recorded) {
        const Update *children = updates.data() + updates.size() - problem.children[f];
        const Update *end = children + problem.children[f];
        to.rows.clear(), to.columns.clear();
        for (const Update *child = children; child < end; child++)
            for (int i = 0; i < child->late; i++) {
                to.rows.push_back(numbers[child->numbers + i]);
                to.columns.push_back(numbers[child->numbers + child->n + i]);
            }
        const int late = to.rows.size(), own = problem.starts[f + 1] - problem.starts[f];
        const int *pivots = problem.order + problem.starts[f];
        for (std::vector<int> *list : {&to.rows, &to.columns}) {
            list->insert(list->end(), pivots, pivots + own);
            list->insert(list->end(), problem.boundary + problem.boundary_starts[f],
                         problem.boundary + problem.boundary_starts[f + 1]);
            for (int i = 0; i < extra + recorded; i++) list->push_back(problem.orbitals + i);
        }
        to.open(late + own + extra, recorded);
        for (int i = 0; i < to.n; i++) row_place[to.rows[i]] = column_place[to.columns[i]] = i;

        // E - H comes before the updates, so that a large offset of both E and H cancels exactly.
        Q value = {};
        for (int lane = 0; lane < WIDTH; lane++) write(value, lane, problem.energies[points[lane]]);
        for (int i = late; i < late + own; i++) to.matrix(i, i) = value;
        const Listing &entries = problem.hamiltonian;
        for (int e = entries.starts[f]; e < entries.starts[f + 1]; e++) {
            const Index number = entries.numbers[e], index = number - problem.fixed_count;
            if (index < 0) fill(value, problem.fixed[number]);
            else if (one_set) fill(value, varying[0][index]);
            else for (int lane = 0; lane < WIDTH; lane++) write(value, lane, varying[lane][index]);
            to.matrix(row_place[entries.rows[e]], column_place[entries.columns[e]]) += -value;
        }

        for (const Update *child = children; child < end; child++) {
            const int n = child->n, *rows = numbers.data() + child->numbers, *columns = rows + n;
            places.resize(n);
            int *place = places.data();
            for (int i = 0; i < n; i++) place[i] = row_place[rows[i]];
            const T *from = stack.data + child->values;
            for (int j = 0; j <= n; j++, from += n) {  // Column n is the child's probe.
                Q *column = j < n ? &to.matrix(0, column_place[columns[j]]) : to.probe;
                for (int i = 0; i < n; i++) column[place[i]] += from[i];
            }
        }
        if (children == end) return;
        stack.top = children->values;
        numbers.resize(children->numbers);
        updates.resize(children - updates.data());
    }

    // Put the front's Schur complement and the rest of its probe on the stack, for its parent.
    void hand_on() {
        const int n = front.n - front.done;
        updates.push_back({n, front.summed - front.done, stack.top, Index(numbers.size())});
        numbers.insert(numbers.end(), front.rows.end() - n, front.rows.end());
        numbers.insert(numbers.end(), front.columns.end() - n, front.columns.end());
        T *to = stack.push(Index(n) * (n + 1));
        front.update({to, 1, n});
        std::copy_n(front.probe + front.done, n, to + Index(n) * n);
    }

    void add_block(const Block &block) {
        Pair<R> value = {};
        for (Index i = 0; i < block.size; i++)
            for (Index j = 0; j < block.size; j++) {
                const Number *entry = block.values + i * block.size + j;
                for (int lane = 0; lane < WIDTH; lane++)
                    write(value, lane, entry[points[lane] * block.step]);
                last.matrix(row_place[block.places[i]], column_place[block.places[j]]) += value;
            }
    }
};

// Waves that decay through a long barrier pass through the subnormal numbers, which are slow.
struct FlushToZero {
#if defined(__SSE2__)
    const unsigned before = _mm_getcsr();
    FlushToZero() { _mm_setcsr(before | _MM_FLUSH_ZERO_ON); }
    ~FlushToZero() { _mm_setcsr(before); }
#endif
};

// Solve LANES points at a time if `in_lanes`. Those that share no pivots are solved one by one.
template <class Many, class One> void solve_all(const Problem &problem, bool in_lanes) {
    FlushToZero flush;
    Solver<One> single(problem);
    auto one_by_one = [&](Index first, Index end) {
        for (Index point = first; point < end; point++) {
            if (single.solve(point, 1)) continue;
            // A single point finds no pivot only if its matrix holds a NaN.
            std::fill_n(problem.values + point * problem.value_count, problem.value_count,
                        Number{NAN, NAN});
            const Index entries = Index(problem.recorded) * problem.recorded;
            std::fill_n(problem.remainders + point * entries, entries, Number{NAN, NAN});
            std::fill_n(problem.statistics + 3 * point, 3, NAN);
        }
    };
    if (!in_lanes) return one_by_one(0, problem.points);
    Solver<Many> several(problem);
    for (Index first = 0; first < problem.points; first += LANES) {
        const int count = std::min<Index>(LANES, problem.points - first);
        if (count == 1 || !several.solve(first, count)) one_by_one(first, first + count);
    }
}

inline void solve(const Problem &problem, bool real, bool in_lanes) {
    if (real && problem.task == REMAINDER) solve_all<Real, double>(problem, in_lanes);
    else solve_all<Complex, Number>(problem, in_lanes);
}

}  // namespace
}  // namespace elimination
