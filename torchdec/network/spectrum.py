"""How fast a network mixes. The graph is public, so none of this needs communication."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh, splu

DENSE_AGENTS = 400


class Spectrum(NamedTuple):
    """The smallest nonzero and the largest eigenvalue of a connected graph's Laplacian."""

    low: float
    high: float


def laplacian_spectrum(laplacian: sparse.csr_array) -> Spectrum:
    """Exact for a small graph. For a large one `low` is iterative and `high` is a bound."""
    n = laplacian.shape[0]
    if n == 1:
        return Spectrum(1.0, 1.0)
    if n <= DENSE_AGENTS:
        values = np.linalg.eigvalsh(laplacian.toarray())
        return Spectrum(float(values[1]), float(values[-1]))
    high = 2 * float(laplacian.diagonal().max())
    start = np.random.default_rng(0).standard_normal(n)

    def extreme(apply: object, which: str, tol: float) -> float:
        operator = LinearOperator((n, n), apply, dtype=float)
        return float(eigsh(operator, 1, which=which, v0=start, tol=tol, ncv=24)[0][0])

    if not _is_narrow(laplacian):  # an expander: its factors would be dense, but Lanczos is quick
        return Spectrum(extreme(lambda v: laplacian @ v + high * v.mean(), "SA", 1e-2), high)
    grounded = splu(laplacian[1:, 1:].tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True})

    def pseudo_inverse(v: np.ndarray) -> np.ndarray:
        solution = np.concatenate([[0.0], grounded.solve((v - v.mean())[1:])])
        return solution - solution.mean()

    return Spectrum(1 / extreme(pseudo_inverse, "LA", 1e-8), high)


def _is_narrow(matrix: sparse.csr_array) -> bool:
    """Whether the graph is like a line or a map, whose factorization stays sparse."""
    position = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(matrix), symmetric_mode=True))
    pairs = matrix.tocoo()
    bandwidth = np.abs(position[pairs.row] - position[pairs.col]).max()
    return bool(bandwidth <= 8 * math.sqrt(matrix.shape[0]))
