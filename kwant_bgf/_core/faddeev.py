"""The Faddeev-LeVerrier algorithm: the determinant and the adjugate from one recurrence."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .inputs import as_blocks, check_result_size


def recurrence(blocks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (M_k, C_{N-k}) for k = 1 ... N, as polynomials in z, for a stack of sets of blocks.

    With M_1 = 1, the recurrence is C_{N-k} = -tr(H M_k) / k and M_{k+1} = H M_k + C_{N-k}. The
    coefficients of M_k, shape (..., 2m(k - 1) + 1, N, N), and of C_{N-k}, shape (..., 2mk + 1),
    run from the lowest power of z to the highest.
    """
    *stack, count, size, _ = blocks.shape
    identity = np.eye(size)
    matrix = np.broadcast_to(identity, (*stack, 1, size, size))
    for k in range(1, size + 1):
        length = matrix.shape[-3]
        product = np.zeros((*stack, length + count - 1, size, size), complex)
        for i in range(count):  # Multiplying by H_i shifts the powers of z by i.
            product[..., i : i + length, :, :] += blocks[..., i, None, :, :] @ matrix
        coefficient = -np.trace(product, axis1=-2, axis2=-1) / k
        yield matrix, coefficient
        matrix = product + coefficient[..., None, None] * identity


def centred(terms: np.ndarray, degree: int, axis: int) -> np.ndarray:
    """Pad or cut the coefficients along `axis`, so that they are those of z^-degree ... z^degree."""
    terms = terms.swapaxes(0, axis)
    middle = len(terms) // 2
    kept = min(middle, degree)
    result = np.zeros((2 * degree + 1, *terms.shape[1:]), complex)
    result[degree - kept : degree + kept + 1] = terms[middle - kept : middle + kept + 1]
    return result.swapaxes(0, axis)


class Characteristic(NamedTuple):
    """The determinant and the adjugate of ``energy - H(z)``, as polynomials in both variables.

    Attributes
    ----------
    det : array of shape (N + 1, 2mN + 1)
        ``det[p, q]`` is the coefficient of ``energy**p * z**(q - m * N)``.
    adjugate : array of shape (N, 2m(N - 1) + 1, N, N)
        ``adjugate[p, q]`` is the coefficient of ``energy**p * z**(q - m * (N - 1))``.
    """

    det: np.ndarray
    adjugate: np.ndarray

    def det_at(self, energy: Any, z: Any = 1.0) -> np.ndarray:
        """Evaluate the determinant; `energy` and `z` broadcast."""
        return _evaluate(self.det, energy, z)

    def adjugate_at(self, energy: Any, z: Any = 1.0) -> np.ndarray:
        """Evaluate the adjugate; `energy` and `z` broadcast, and the matrix axes come last."""
        return _evaluate(self.adjugate, energy, z)


def _evaluate(coefficients: np.ndarray, energy: Any, z: Any) -> np.ndarray:
    rows, columns = coefficients.shape[:2]
    energies = np.asarray(energy, complex)[..., None] ** np.arange(rows)
    zs = np.asarray(z, complex)[..., None] ** (np.arange(columns) - columns // 2)
    return np.tensordot(energies[..., None] * zs[..., None, :], coefficients, 2)


def faddeev_leverrier(blocks: Any) -> Characteristic:
    """Return the determinant and the adjugate of ``energy - H(z)``, as polynomials.

    Parameters
    ----------
    blocks : array of shape (2m + 1, N, N), or (N, N)
        The blocks of ``H(z) = sum(blocks[i] * z**(i - m))``. A single matrix gives the
        one-variable algorithm, which is the case m = 0.

    Returns
    -------
    det : array of shape (N + 1, 2mN + 1)
        ``det[p, q]`` is the coefficient of ``energy**p * z**(q - m * N)``.
    adjugate : array of shape (N, 2m(N - 1) + 1, N, N)
        ``adjugate[p, q]`` is the coefficient of ``energy**p * z**(q - m * (N - 1))``.

    The pair is a named tuple, whose ``det_at(energy, z)`` and ``adjugate_at(energy, z)`` evaluate
    the polynomials.

    Notes
    -----
    This is the algorithm as the paper gives it. It loses digits as N grows, and has few left at
    N = 24. The solvers shift and split the blocks first, and check what they get.

    Examples
    --------
    The chain with hopping -1 has ``det = energy + z + 1/z``:

    >>> faddeev_leverrier([-1, 0, -1]).det.real + 0
    array([[1., 0., 1.],
           [0., 1., 0.]])
    """
    try:
        single = scipy.sparse.issparse(blocks) or np.ndim(blocks) == 2
    except ValueError:  # Ragged, which `as_blocks` explains.
        single = False
    blocks = [blocks] if single else blocks
    checked = as_blocks(blocks)
    m, size = len(blocks) // 2, checked.shape[-1]
    check_result_size((size, 2 * m * size + 1, size, size))
    det = np.zeros((size + 1, 2 * m * size + 1), complex)
    adjugate = np.zeros((size, 2 * m * (size - 1) + 1, size, size), complex)
    det[size, m * size] = 1
    for k, (matrix, coefficient) in enumerate(recurrence(centred(checked, m, 0)), 1):
        det[size - k] = centred(coefficient, m * size, 0)
        adjugate[size - k] = centred(matrix, m * (size - 1), 0)
    return Characteristic(det, adjugate)
