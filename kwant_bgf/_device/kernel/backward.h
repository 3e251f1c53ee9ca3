// From the last front back to the first: entries of the inverse, or the waves that sources feed.
//
// With A = L D U, the inverse G obeys G L = (D U)^-1 and U G = (L D)^-1 (Takahashi's equations).
// They give G on a front from G on what that front handed on, and need no other entry.

#pragma once

#include "front.h"
#include "problem.h"

namespace elimination {
namespace {

template <class R> class Factors {
    using T = Pair<R>;
    struct Record { int n, done; Index values, numbers; };

    const Problem &problem;
    std::vector<Record> records;
    std::vector<int> numbers, row_place, column_place;
    Stack<T> factors, pending, memory;

  public:
    explicit Factors(const Problem &problem) : problem(problem) {
        if (problem.task == REMAINDER) return;
        factors.reserve(problem.factor_size);
        row_place.resize(problem.orbitals + problem.extra + problem.recorded);
        column_place = row_place;
    }

    void clear() { records.clear(), numbers.clear(), factors.top = pending.top = 0; }

    void keep(const Front<R> &) {}  // Real fronts serve the remainder alone.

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

    // Write the results of `count` points. The diagonal of `last` weighs the sources.
    template <class Pause> void unwind(Number *results, int count, View<T> last, Pause pause) {
        const bool waves = problem.task != ENTRIES;
        // The fronts below the one at hand, by their number: the root of each subtree comes last.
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
            const int height = waves ? problem.recorded : n, skip = waves ? 0 : done;
            const Index pitch = height | 1;
            memory.top = 0;
            View<T> x = {memory.push(pitch * n), 1, pitch};
            std::memset(x.data, 0, pitch * n * sizeof(T));
            if (f == problem.fronts - 1) {
                for (int c = 0; waves && c < rest; c++) fill(x(c, done + c), {1, 0});
            } else {
                pending.top -= Index(height - skip) * rest;
                for (Index j = 0; j < rest; j++)
                    std::copy_n(pending.data + pending.top + j * (height - skip), height - skip,
                                &x(skip, done + j));
            }
            View<T> upper = {factors.data + own.values, 1, n};
            substitute(x, height, n, done, upper, waves, pause);

            for (int i = 0; i < n; i++) row_place[rows[i]] = column_place[columns[i]] = i;
            if (problem.task == WAVES) write_waves(x, columns, done, last, results, count);
            else write_entries(x, f, results, count);
            below.clear();
            for (int c = 0, child = f - 1; c < problem.children[f]; c++, child = first[child] - 1)
                below.push_back(child);
            for (int c = below.size() - 1; c >= 0; c--) hand_down(x, records[below[c]], waves);
        }
    }

  private:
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

    void hand_down(View<T> x, Record child, bool waves) {
        const int rest = child.n - child.done, height = waves ? problem.recorded : rest;
        const int *rows = numbers.data() + child.numbers + child.done, *columns = rows + child.n;
        T *to = pending.push(Index(height) * rest);
        for (int j = 0; j < rest; j++) {
            const T *from = &x(0, column_place[columns[j]]);
            for (int i = 0; i < height; i++) *to++ = from[waves ? i : row_place[rows[i]]];
        }
    }

    void write_entries(View<T> x, int front, Number *results, int count) {
        const Listing &wanted = problem.wanted;
        for (int e = wanted.starts[front]; e < wanted.starts[front + 1]; e++) {
            const bool single = problem.task == ENTRIES;
            const Index length = single ? 1 : problem.recorded;
            T *row = &x(single ? row_place[wanted.columns[e]] : 0, column_place[wanted.rows[e]]);
            for (int lane = 0; lane < count; lane++) {
                Number *to = results + lane * problem.value_count + wanted.numbers[e] * length;
                for (Index c = 0; c < length; c++) to[c] = read(row[c], lane);
            }
        }
    }

    void write_waves(View<T> x, const int *columns, int done, View<T> last, Number *results,
                     int count) {
        for (int k = 0; k < done; k++) {
            if (columns[k] >= problem.orbitals) continue;
            T total = {R(), R()};
            for (int c = 0; c < problem.recorded; c++) total.re += last(c, c).re * squared(x(c, k));
            for (int lane = 0; lane < count; lane++)
                results[lane * problem.value_count + columns[k]] = read(total, lane);
        }
    }
};

}  // namespace
}  // namespace elimination
