# What Cython must know of `lanes.h`, and the arithmetic of small row-major matrices of lanes.

cdef extern from "lanes.h" nogil:
    enum: LANES
    # These two are vectors. Declaring them as scalars lets Cython pass their arithmetic through.
    ctypedef double Real
    ctypedef long Mask

    cdef cppclass Complex:
        Real re, im
        Complex()
        Complex(Real, Real)
        Complex operator+(Complex)
        Complex operator-(Complex)
        Complex operator-()
        Complex operator*(Complex)
        Complex operator*(Real)

    double get(Real, int)
    void put(Real *, int, double)
    Mask less(Real, Real)
    Mask invert(Mask)
    bint some(Mask)
    bint is_set(Mask, int)
    Real pick(Mask, Real, Real)
    Real smaller(Real, Real)
    Real larger(Real, Real)
    Real root(Real)
    Real square(Complex)
    Real taxicab(Complex)
    Complex add_product(Complex, Complex, Complex)
    Complex conjugate(Complex)
    Complex reciprocal(Complex)
    Complex choose(Mask, Complex, Complex)
    void swap_where(Mask, Complex *, Complex *)
    int supported_lanes()

    ctypedef struct Number:
        double re
        double im

    void fill(Complex &, Number)

    cdef cppclass Stack[T]:
        T *push(Py_ssize_t) except +

    enum: TILED
    # (a, its stride, b, its stride, out, its stride, rows, inner, columns, add to out)
    void product(const Complex *, int, const Complex *, int, Complex *, int, int, int, int, bint)
    void constant_product "product"(
        const Number *, int, const Complex *, int, Complex *, int, int, int, int, bint
    )
    void tiled_inverse(Complex *, Complex *, int)


cdef inline Complex zero() noexcept nogil:
    return Complex(0.0, 0.0)


cdef inline Complex one() noexcept nogil:
    return Complex(1.0, 0.0)


cdef inline Complex load(const double complex *x) noexcept nogil:
    """One number of an array, in all the lanes."""
    cdef Complex spread = zero()
    fill(spread, (<const Number *>x)[0])
    return spread


cdef inline void store(double complex *out, Complex x, int lane) noexcept nogil:
    (<Number *>out).re = get(x.re, lane)
    (<Number *>out).im = get(x.im, lane)


cdef inline void swap_reals(Mask mask, Real *a, Real *b) noexcept nogil:
    a[0], b[0] = pick(mask, b[0], a[0]), pick(mask, a[0], b[0])


cdef inline Real sum_squares(Complex *a, int count, int stride) noexcept nogil:
    cdef Real total = 0.0
    cdef int i
    for i in range(count):
        total = total + square(a[i * stride])
    return total


cdef void multiply(Complex *a, Complex *b, Complex *out, int n) noexcept nogil:
    """out = a b. Two columns at a time keep the multipliers busy."""
    cdef Complex first, second
    cdef int i, j, k, other
    if n >= 8:  # From here on the tiled product is quicker.
        product(a, n, b, n, out, n, n, n, n, False)
        return
    for i in range(n):
        for j in range(0, n, 2):
            other = min(j + 1, n - 1)
            first = second = zero()
            for k in range(n):
                first = add_product(first, a[i * n + k], b[k * n + j])
                second = add_product(second, a[i * n + k], b[k * n + other])
            out[i * n + j] = first
            out[i * n + other] = second


cdef void invert_matrix(Complex *a, Complex *out, int n) noexcept nogil:
    """out = a^-1, by elimination with each lane's own pivots. This overwrites a."""
    cdef Complex factor
    cdef Mask better
    cdef int i, j, k
    if n >= TILED:
        tiled_inverse(a, out, n)
        return
    for i in range(n * n):
        out[i] = zero()
    for i in range(n):
        out[i * n + i] = one()
    for k in range(n):
        for i in range(k + 1, n):
            # A pivot within a factor of two of the best is as stable, and saves most exchanges.
            better = less(4.0 * square(a[k * n + k]), square(a[i * n + k]))
            if some(better):
                for j in range(k, n):
                    swap_where(better, &a[k * n + j], &a[i * n + j])
                for j in range(n):
                    swap_where(better, &out[k * n + j], &out[i * n + j])
        a[k * n + k] = reciprocal(a[k * n + k])
        for i in range(k + 1, n):
            factor = -(a[i * n + k] * a[k * n + k])
            for j in range(k + 1, n):
                a[i * n + j] = add_product(a[i * n + j], factor, a[k * n + j])
            for j in range(n):
                out[i * n + j] = add_product(out[i * n + j], factor, out[k * n + j])
    for k in range(n - 1, -1, -1):
        for j in range(n):
            out[k * n + j] = out[k * n + j] * a[k * n + k]
        for i in range(k):
            factor = -a[i * n + k]
            for j in range(n):
                out[i * n + j] = add_product(out[i * n + j], factor, out[k * n + j])
