// The numbers of the elimination, and the memory for them.
// A number is real or complex, and holds one point of a sweep (double) or LANES of them (Doubles).

#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>
#include <type_traits>

#if defined(__linux__)
#include <sys/mman.h>
#endif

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
        const std::size_t bytes = capacity * sizeof(T), page = bytes < 1 << 21 ? 64 : 1 << 21;
        void *larger = std::malloc(bytes + page);
        if (!larger) throw std::bad_alloc();
        const std::uintptr_t start = (reinterpret_cast<std::uintptr_t>(larger) | (page - 1)) + 1;
        T *aligned = reinterpret_cast<T *>(start);
#if defined(MADV_HUGEPAGE)
        // As NumPy does: touching fresh memory in small pages would take a fifth of the time.
        if (page > 64) madvise(aligned, bytes, MADV_HUGEPAGE);
#endif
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

}  // namespace
}  // namespace elimination
