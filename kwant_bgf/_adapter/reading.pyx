"""The loops over all the terms of a system, which in Python would take longer than solving it.

A `Row` collects matrices, as value functions return them, into one flat array of complex numbers.
`addresses` and `kinds` tell which entries of a list are one and the same object.
"""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.complex cimport PyComplex_Check, PyComplex_ImagAsDouble, PyComplex_RealAsDouble
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS
from libc.math cimport isfinite
from libc.string cimport strcmp
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

import numpy as np

from kwant_bgf._adapter.availability import TINYARRAYS


cdef extern from "Python.h":
    object PyObject_Vectorcall(object, PyObject **, size_t, PyObject *)


cdef set ARRAYS = {np.ndarray, *TINYARRAYS}


cdef bytes as_bytes(const void *data, size_t size):
    return PyBytes_FromStringAndSize(<const char *>data, size)


cdef class Row:
    """Numbers and plain arrays are copied here. Any other value is left to `convert`.

    ``convert(value, number)`` gets the value's number in the row. It returns a finite complex
    matrix, or raises an error that names the term.
    """

    cdef vector[double] parts  # The real and the imaginary part of each element.
    cdef vector[int] shapes
    cdef object convert, function
    cdef list places
    cdef tuple arguments

    def __init__(self, convert):
        self.convert = convert

    def contents(self):
        """The bytes of the elements, and those of the matrices' shapes as pairs of C integers."""
        return (
            as_bytes(self.parts.data(), self.parts.size() * sizeof(double)),
            as_bytes(self.shapes.data(), self.shapes.size() * sizeof(int)),
        )

    def extend(self, list values):
        for value in values:
            self.append(value)

    def bind(self, function, list places, tuple arguments):
        """Its values are to be ``function(*place, *arguments)``. A place is one or two sites."""
        self.function, self.places, self.arguments = function, places, arguments

    cdef int append(self, value) except -1:
        cdef size_t start = self.parts.size()
        if not self.copy(value):
            self.parts.resize(start)
            if not self.copy(self.convert(value, self.shapes.size() // 2)):
                raise AssertionError("`convert` must return a finite complex matrix.")
        return 0

    cdef bint copy(self, value) except -1:
        """False if the value is of another kind, or not finite. It may then be copied in part."""
        cdef Py_buffer view
        cdef bint is_copied
        if PyFloat_Check(value):
            return self.element(PyFloat_AS_DOUBLE(value), 0) and self.shape(1, 1)
        if PyComplex_Check(value):
            is_copied = self.element(PyComplex_RealAsDouble(value), PyComplex_ImagAsDouble(value))
            return is_copied and self.shape(1, 1)
        if type(value) is int:
            # A larger one might overflow a float, which `convert` then reports.
            return value.bit_length() < 1000 and self.element(value, 0) and self.shape(1, 1)
        if type(value) not in ARRAYS:
            return False
        try:
            PyObject_GetBuffer(value, &view, PyBUF_RECORDS_RO)
        except ValueError:  # NumPy has types that fit in no buffer.
            return False
        is_copied = view.ndim == 2 and self.matrix(&view)
        PyBuffer_Release(&view)
        return is_copied

    cdef bint matrix(self, const Py_buffer *view) except -1:
        cdef bint is_complex = not strcmp(view.format, "Zd")
        cdef bint is_integer = not strcmp(view.format, "l")
        cdef Py_ssize_t i, j, down = view.shape[1] * view.itemsize, across = view.itemsize
        cdef const char *entry
        cdef double real
        if not (is_complex or is_integer or not strcmp(view.format, "d")):
            return False
        if view.strides:
            down, across = view.strides[0], view.strides[1]
        for i in range(view.shape[0]):
            for j in range(view.shape[1]):
                entry = <const char *>view.buf + i * down + j * across
                real = (<const long *>entry)[0] if is_integer else (<const double *>entry)[0]
                if not self.element(real, (<const double *>entry)[1] if is_complex else 0):
                    return False
        return self.shape(view.shape[0], view.shape[1])

    cdef inline bint element(self, double real, double imag) except -1:
        self.parts.push_back(real)
        self.parts.push_back(imag)
        return isfinite(real) and isfinite(imag)

    cdef inline bint shape(self, int rows, int columns) except -1:
        self.shapes.push_back(rows)
        self.shapes.push_back(columns)
        return True


def call_in_order(list rows, const int[:, ::1] order, explain):
    """Fill some bound rows. Each line of `order` is a call: the number of a row and of its place.

    If a function fails, ``explain(row's number, error, place)`` gives the exception to raise.
    """
    cdef vector[PyObject *] given
    cdef Py_ssize_t i
    cdef tuple place
    cdef Row row
    for i in range(order.shape[0]):
        row = rows[order[i, 0]]
        place = row.places[order[i, 1]]
        given.assign(PySequence_Fast_ITEMS(place), PySequence_Fast_ITEMS(place) + len(place))
        for argument in row.arguments:
            given.push_back(<PyObject *>argument)
        try:
            value = PyObject_Vectorcall(row.function, given.data(), given.size(), NULL)
        except Exception as error:
            raise explain(order[i, 0], error, place) from error
        if <size_t>order[i, 1] == row.shapes.size() // 2:  # Else the place has its value already.
            row.append(value)


def addresses(list objects):
    """Bytes that are equal for two lists if they hold the very same objects."""
    return as_bytes(PySequence_Fast_ITEMS(objects), len(objects) * sizeof(PyObject *))


def kinds(list objects):
    """Number the distinct objects in the order of their first use.

    Return each entry's number, and for each number the index of its first entry.
    """
    cdef unordered_map[size_t, Py_ssize_t] known
    cdef vector[Py_ssize_t] numbers, firsts
    cdef size_t address
    for entry in objects:
        address = <size_t><PyObject *>entry
        if not known.count(address):
            known[address] = firsts.size()
            firsts.push_back(numbers.size())
        numbers.push_back(known[address])
    return (
        np.frombuffer(as_bytes(numbers.data(), numbers.size() * sizeof(Py_ssize_t)), np.intp),
        np.frombuffer(as_bytes(firsts.data(), firsts.size() * sizeof(Py_ssize_t)), np.intp),
    )
