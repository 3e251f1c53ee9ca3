"""The Faddeev-LeVerrier algorithm: the determinant and the adjugate from one recurrence."""

from collections.abc import Iterator

import numpy as np


def recurrence(blocks: np.ndarray, copies: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (M_k, C_{N-k}) for k = 1 ... N, as polynomials in z, for a stack of sets of blocks.

    This is the paper's Eq. (10), in the two variables of Eqs. (13) to (15) and Algorithm 2. With
    M_1 = 1, the recurrence is C_{N-k} = -tr(H M_k) / k and M_{k+1} = H M_k + C_{N-k}. The
    coefficients of M_k, shape (..., 2m(k - 1) + 1, N, N), and of C_{N-k}, shape (..., 2mk + 1),
    run from the lowest power of z to the highest.

    If every band is `copies` times degenerate, dividing the traces by that number ends the
    recurrence after N / copies steps, with the polynomial that has each root once.

    The entries are numbers, or objects that can be added, multiplied and divided by an integer.
    """
    *stack, count, size, _ = blocks.shape
    kind = object if blocks.dtype.hasobject else complex
    matrix = np.zeros((*stack, 1, size, size), kind)
    matrix.reshape(-1, size * size)[:, :: size + 1] = 1
    for k in range(1, size // copies + 1):
        length = matrix.shape[-3]
        # M_k commutes with H, and M_k H_i is one product for all the powers of z, shifted by i.
        terms = matrix.reshape(*stack, 1, length * size, size) @ blocks
        product = np.zeros((*stack, length + count - 1, size, size), kind)
        for i in range(count):
            product[..., i : i + length, :, :] += terms[..., i, :, :].reshape(matrix.shape)
        diagonal = product.reshape(*stack, -1, size * size)[..., :: size + 1]
        coefficient = diagonal.sum(axis=-1) / (-k * copies)
        yield matrix, coefficient
        diagonal += coefficient[..., None]
        matrix = product


def middle(length: int, degree: int) -> tuple[slice, slice]:
    """The common powers of z, among those of -degree ... degree and among `length` centred ones."""
    kept = min(length // 2, degree)
    return np.s_[degree - kept : degree + kept + 1], np.s_[
        length // 2 - kept : length // 2 + kept + 1
    ]
