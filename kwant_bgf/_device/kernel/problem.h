// What the elimination is asked. `_device/elimination.py` says what each array holds.

#pragma once

#include "numbers.h"

namespace elimination {
namespace {

enum Task { REMAINDER, ENTRIES, WAVES, COLUMNS };

// Entries of a matrix, sorted by the front that holds them first.
struct Listing {
    const int *starts, *rows, *columns, *numbers;
};

// A dense term on some unknowns of the last front, at each point or the same at all.
struct Piece {
    const Number *values;
    const int *places;
    Index size, step;
};

struct Problem {
    int task, orbitals, fronts;
    const int *order, *starts, *children, *boundary, *boundary_starts;
    Listing hamiltonian, wanted;
    const Number *fixed, *varying;
    Index fixed_count, varying_count;

    int extra, recorded, piece_count;
    const Piece *pieces;

    Index points;
    const int *sets;
    const Number *energies;
    const double *scales;
    double threshold, rounding;
    Index factor_size, widest;

    Number *values;
    Index value_count;
    double *gauges;  // Three for each point.
    int (*interrupted)();
};

}  // namespace
}  // namespace elimination
