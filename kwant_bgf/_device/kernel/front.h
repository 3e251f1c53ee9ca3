// Gaussian elimination within one front: a dense matrix whose first `summed` rows and columns are
// complete, and may be pivots.
//
// A pivot must be within a fixed ratio of the largest entry of its row and of its column, in every
// lane. That bounds both triangular factors, and keeps a hard wall from spreading its rounding.
// What finds no such pivot, as a level of the part that is eliminated so far does not, is handed
// on to the next front. So nothing breaks down at the band centre of a clean lattice.

#pragma once

#include <vector>

#include "product.h"

namespace elimination {
namespace {

// What the pivots of a point tell of its accuracy.
template <class R> struct Gauges {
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
    using R = Part<T>;
    Stack<T> memory;
    int panel;   // The first pivot that `matrix` has not been updated for.
    int mirror;  // Where the latest pivot's mirror image now lies on the diagonal.

  public:
    static constexpr int PANEL = width<T> == 1 ? 32 : 16;

    int n, summed, done;
    int unknowns;                    // Rows and columns beyond these only record the result.
    std::vector<int> rows, columns;  // Their numbers in the whole system.
    View<T> matrix;
    View<T> lower, upper;  // Column k: pivot k's column over the pivot, and its row.
    T *inverses;           // Of the pivots.
    T *probe;              // A right-hand side that stands for the rounding errors.

    // Growing step by step would touch fresh memory each time.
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
    template <class Pause> void eliminate(Gauges<R> &gauges, Pause pause) {
        for (int next = 0, failures = 0; failures < summed - done; next++) {
            if (next < done || next >= summed) next = done;
            failures = pivot_in(next, gauges) ? 0 : failures + 1;
            // A pivot off the diagonal is followed by its mirror image. That keeps a Hermitian
            // matrix so, and the empty rows of a flat band together with its empty columns.
            if (!failures && mirror >= done) pivot_in(mirror, gauges);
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
    R fetch(View<T> source, View<T> to, View<T> other, int index) {
        subtract(n - done, 1, done - panel, to.from(done, panel),
                 other.from(index, panel).transposed(), source.from(done, index),
                 to.from(done, done));
        const T *entries = &to(0, done);
        R even = R(), odd = R();
        int i = done;
        for (; i + 1 < unknowns; i += 2)
            even = most(even, size(entries[i])), odd = most(odd, size(entries[i + 1]));
        return most(i < unknowns ? most(even, size(entries[i])) : even, odd);
    }

    // At least one in each lane where the entry will do as a pivot beside `largest`.
    R merit(T entry, R largest, const Gauges<R> &gauges) const {
        return largest <= gauges.zero ? spread<R>(1e3) : size(entry) / (gauges.threshold * largest);
    }

    bool pivot_in(int column, Gauges<R> &gauges) {
        const R height = fetch(matrix, lower, upper, column);
        auto accepts = [&](int row) {
            if (!(lowest(merit(lower(row, done), height, gauges)) >= 1)) return false;
            const R largest = most(height, fetch(matrix.transposed(), upper, lower, row));
            if (!(lowest(merit(lower(row, done), largest, gauges)) >= 1)) return false;
            take(row, column, largest, gauges);
            return true;
        };
        if (accepts(column)) return true;
        int best = column;
        double record = 0;
        for (int row = done; row < summed; row++) {
            const double found = lowest(merit(lower(row, done), height, gauges));
            if (found > record) record = found, best = row;
        }
        if (best != column && accepts(best)) return true;
        // An empty column does not tell which is the empty row that goes with it.
        if (lowest(height - gauges.zero) <= 0)
            for (int row = done; row < summed; row++)
                if (row != column && row != best && accepts(row)) return true;
        return false;
    }

    void exchange(View<T> whole, View<T> factor, std::vector<int> &numbers, int other) {
        if (other == done) return;
        for (int j = done; j < n; j++) std::swap(whole(done, j), whole(other, j));
        for (int j = 0; j <= done; j++) std::swap(factor(done, j), factor(other, j));
        std::swap(numbers[done], numbers[other]);
    }

    void take(int row, int column, R largest, Gauges<R> &gauges) {
        // In two steps, so that the diagonal stays the diagonal.
        exchange(matrix.transposed(), upper, columns, column);
        mirror = row == column ? done : row == done ? column : row;
        for (int other : {column, mirror}) {
            exchange(matrix, lower, rows, other);
            std::swap(probe[done], probe[other]);
        }
        T pivot = lower(done, done), noise;
        // The pivot of a state that couples to nothing is noise, and may be far below the noise in
        // the recorded rows and columns. One of the size of `zero` leaves that unknown near zero.
        add(pivot, largest <= gauges.zero ? 2 * gauges.zero : R());
        const T inverse = inverses[done] = inverted(pivot);
        fill(noise, generic(rows[done]));
        add(probe[done], noise * square_root(size(pivot) + gauges.ordinary));
        const T source = probe[done];
        gauges.resonance += squared(source) * size(inverse);
        gauges.smallest = least(gauges.smallest, size(pivot));
        T *multipliers = &lower(0, done);
        for (int i = ++done; i < n; i++) {
            multipliers[i] = multipliers[i] * inverse;
            probe[i] = reduced(probe[i], multipliers[i], source);
        }
    }
};

}  // namespace
}  // namespace elimination
