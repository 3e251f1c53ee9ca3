// Eliminate E - H front by front, from the leaves of the tree to the contacts at its root.
// The leads enter in the last front only, so a real device at a real energy is real until then.

#pragma once

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#include <stdexcept>

#include "backward.h"

namespace elimination {
namespace {

template <class T> class Solver {
    using R = Part<T>;
    static constexpr int WIDTH = width<T>;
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
    bool one_set;
    double work = 0;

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
            lanes(scale)[lane] = problem.scales[point];
        }
        Gauges<R> gauges = {spread<R>(problem.threshold), problem.rounding * scale,
                            scale + size(energy), R(), R()};
        auto pause = [this](double more) {
            if ((work += more * WIDTH) < 1e8) return;
            work = 0;
            if (problem.interrupted()) throw std::runtime_error("interrupted");
        };
        updates.clear(), numbers.clear(), stack.top = 0, factors.clear();
        for (int f = 0; f < problem.fronts - 1; f++) {
            assemble(front, f, 0, 0);
            front.eliminate(gauges, pause);
            // Points that need quite different pivots would put off more and more of them.
            if (WIDTH > 1 && front.summed - front.done > 16 + front.n - front.summed) return false;
            factors.keep(front);
            hand_on();
        }
        assemble(last, problem.fronts - 1, problem.extra, problem.recorded);
        for (int p = 0; p < problem.piece_count; p++) add_piece(problem.pieces[p]);
        gauges.smallest = spread<R>(HUGE_VAL);
        last.eliminate(gauges, pause);
        if (last.done < last.summed) return false;
        const View<Pair<R>> rest = last.matrix.from(last.done, last.done);
        last.update(rest);
        factors.keep(last);

        Number *results = problem.values + first * problem.value_count;
        if (problem.task != REMAINDER) factors.unwind(results, count, rest, pause);
        R dwell = R();
        for (int i = last.done; i < last.n; i++) dwell = most(dwell, squared(last.probe[i]));
        for (int lane = 0; lane < count; lane++) {
            double *own = problem.gauges + 3 * (first + lane);
            own[0] = lanes(gauges.resonance)[lane];
            own[1] = lanes(gauges.smallest)[lane];
            own[2] = lanes(dwell)[lane];
            for (int i = 0; problem.task == REMAINDER && i < problem.recorded; i++)
                for (int j = 0; j < problem.recorded; j++) *results++ = read(rest(i, j), lane);
        }
        return true;
    }

  private:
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

        // First the diagonal's E - H, in which a large offset cancels exactly.
        Q value = {};
        for (int lane = 0; lane < WIDTH; lane++) write(value, lane, problem.energies[points[lane]]);
        for (int i = late; i < late + own; i++) to.matrix(i, i) = value;
        const Listing &entries = problem.hamiltonian;
        for (int e = entries.starts[f]; e < entries.starts[f + 1]; e++) {
            const Index number = entries.numbers[e], index = number - problem.fixed_count;
            if (index < 0) fill(value, problem.fixed[number]);
            else if (one_set) fill(value, varying[0][index]);
            else for (int lane = 0; lane < WIDTH; lane++) write(value, lane, varying[lane][index]);
            add(to.matrix(row_place[entries.rows[e]], column_place[entries.columns[e]]),
                value * spread<R>(-1));
        }

        for (const Update *child = children; child < end; child++) {
            const int n = child->n, *rows = numbers.data() + child->numbers, *columns = rows + n;
            places.resize(n);
            int *place = places.data();
            for (int i = 0; i < n; i++) place[i] = row_place[rows[i]];
            const T *from = stack.data + child->values;
            for (int j = 0; j <= n; j++, from += n) {
                Q *column = j < n ? &to.matrix(0, column_place[columns[j]]) : to.probe;
                for (int i = 0; i < n; i++) add(column[place[i]], from[i]);
            }
        }
        if (children == end) return;
        stack.top = children->values;
        numbers.resize(children->numbers);
        updates.resize(children - updates.data());
    }

    void hand_on() {
        const int n = front.n - front.done;
        updates.push_back({n, front.summed - front.done, stack.top, Index(numbers.size())});
        numbers.insert(numbers.end(), front.rows.end() - n, front.rows.end());
        numbers.insert(numbers.end(), front.columns.end() - n, front.columns.end());
        T *to = stack.push(Index(n) * (n + 1));
        front.update({to, 1, n});
        std::copy_n(front.probe + front.done, n, to + Index(n) * n);
    }

    void add_piece(const Piece &piece) {
        Pair<R> value = {};
        for (Index i = 0; i < piece.size; i++)
            for (Index j = 0; j < piece.size; j++) {
                const Number *entry = piece.values + i * piece.size + j;
                for (int lane = 0; lane < WIDTH; lane++)
                    write(value, lane, entry[points[lane] * piece.step]);
                add(last.matrix(row_place[piece.places[i]], column_place[piece.places[j]]), value);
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

template <class Many, class One> void solve_all(const Problem &problem, bool in_lanes) {
    FlushToZero flush;
    Solver<One> single(problem);
    auto one_by_one = [&](Index first, Index end) {
        for (Index point = first; point < end; point++) {
            if (single.solve(point, 1)) continue;
            // Only what is not a number finds no pivot.
            std::fill_n(problem.values + point * problem.value_count, problem.value_count,
                        Number{NAN, NAN});
            std::fill_n(problem.gauges + 3 * point, 3, NAN);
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
    if (real && problem.task == REMAINDER) solve_all<Doubles, double>(problem, in_lanes);
    else solve_all<Pair<Doubles>, Number>(problem, in_lanes);
}

}  // namespace
}  // namespace elimination
