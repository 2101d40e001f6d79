"""The LASSO in tvopt, set up as fast as it goes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tvopt import costs, distributed_solvers, networks, sets


class LeastSquares(costs.Cost):
    """factor·‖Ax − b‖²/2. tvopt's own cost forms AᵀA, which is slow on wide data."""

    def __init__(self, A: np.ndarray, b: np.ndarray, factor: float) -> None:
        super().__init__(sets.R(A.shape[1], 1))
        self.A, self.b, self.smooth = factor**0.5 * A, factor**0.5 * b[:, None], 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.A.T @ (self.A @ x - self.b)


def solver(problem: Any, algo: str) -> Callable[[float, int], np.ndarray]:
    """A function from a step and a number of iterations to the iterates on a cycle.

    `problem` is a torchdec LASSO on raw columns without an intercept.
    """
    data, agents = problem.data, problem.agents
    losses = [LeastSquares(*data.shard(i), 1 / data.rows) for i in range(agents)]
    parts = {
        "f": costs.SeparableCost(losses),
        "g": costs.SeparableCost([costs.Norm_1(data.columns, problem.spec.l1 / agents)] * agents),
        "network": networks.Network(networks.circle_graph(agents)),
    }
    method = getattr(distributed_solvers, algo)
    return lambda step, iterations: method(parts, step, num_iter=iterations)[:, 0].T
