"""Write Wannier90 files, and read a Builder back through kwant alone."""

import itertools

import kwant
import numpy as np

PERIODS = np.array([[2.0, 0.0, 0.1], [-1.0, 1.7, 0.0], [0.3, 0.0, 5.0]])


def random_model(size=3, seed=0):
    """Return {R: (degeneracy, H(R))} of a Hermitian model, exact in six decimals and unsorted."""
    rng = np.random.default_rng(seed)
    model = {}
    for vector, degeneracy in [((2, -1, 0), 4), ((0, 0, 0), 1), ((0, 1, 1), 2), ((1, 0, 0), 1)]:
        matrix = np.round(rng.normal(size=(size, size, 2)) @ [1, 1j], 6)
        if not any(vector):
            matrix = matrix + matrix.conj().T
        model[vector] = degeneracy, matrix
        model[tuple(-n for n in vector)] = degeneracy, matrix.conj().T
    return model


def hr_lines(model, number="{:12.6f}".format):
    """Return the lines of an _hr.dat file in Wannier90's layout. The first row is line 5."""
    size = len(model[0, 0, 0][1])
    lines = [" written on  1Jan2026 at 12:00:00", f"{size:12}", f"{len(model):12}"]
    degeneracies = [f"{degeneracy:5}" for degeneracy, _ in model.values()]
    lines += ["".join(degeneracies[i : i + 15]) for i in range(0, len(model), 15)]
    for vector, (_, matrix) in model.items():
        for n, m in itertools.product(range(size), repeat=2):
            indices = "".join(f"{i:5}" for i in (*vector, m + 1, n + 1))
            lines.append(indices + number(matrix[m, n].real) + number(matrix[m, n].imag))
    return lines


def tb_lines(model, centres):
    """Return the lines of a _tb.dat file in Wannier90's layout."""
    title, *header = hr_lines(model)[: 4 + (len(model) - 1) // 15]
    lines = [title, *(" ".join(f"{x:24.16f}" for x in period) for period in PERIODS), *header]
    pairs = [(m, n) for n, m in itertools.product(range(len(centres)), repeat=2)]
    for positions in False, True:
        for vector, (_, matrix) in model.items():
            lines += ["", "".join(f"{i:5}" for i in vector)]
            for m, n in pairs:
                position = centres[m] if m == n and not any(vector) else (0.01, 0.02j, 0.03)
                values = np.array(position if positions else [matrix[m, n]], complex).view(float)
                lines.append(f"{m + 1:5}{n + 1:5}   " + " ".join(f"{x:15.8E}" for x in values))
    return lines


def win_lines(size=3, unit=None):
    rows = [" ".join(f"{x}d0" for x in period) for period in PERIODS]
    cell = ["Begin Unit_Cell_Cart", *([unit] if unit else []), *rows, "End Unit_Cell_Cart"]
    return [f"num_wann : {size} ! a comment", "num_wann_other = 77", *cell]


def centres_lines(centres):
    rows = [f"X {x:16.8f} {y:16.8f} {z:16.8f}" for x, y, z in centres]
    return [f"{len(rows) + 1}", "X marks a centre", *rows, "Xe 0.0 0.0 0.0"]


def write(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


def expected_bloch(model, k):
    return sum(np.exp(1j * np.dot(k, R)) * matrix / weight for R, (weight, matrix) in model.items())


def bloch(builder, k):
    """Return H(k), where k holds the phase along each period."""
    wrapped = kwant.wraparound.wraparound(builder).finalized()
    return wrapped.hamiltonian_submatrix(params=dict(zip(["k_x", "k_y", "k_z"], k, strict=True)))
