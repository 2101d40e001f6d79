"""Optima by CVXPY and Clarabel."""

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from torchdec.problems.cones import Nonnegative, SecondOrder, Semidefinite, Zero


class Optimum(NamedTuple):
    value: float
    x: np.ndarray  # a row for each agent
    multiplier: np.ndarray | None  # of the coupled constraints


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def optimum(nodes, coupled=None, extra=None):
    """`coupled` and `extra` map the agents' variables to Σ g_i and to a term of the objective."""
    shared = _variable(nodes[0].shared)
    xs = [cp.hstack(shared + _variable(node.private)) for node in nodes]
    objective, constraints = extra(xs) if extra else 0, []
    for node, x in zip(nodes, xs, strict=True):
        objective += cp.quad_form(x, cp.psd_wrap(node.H)) / 2 + node.c @ x
        objective += cp.norm1(cp.multiply(node.l1, x))
        constraints += _set(node, x) + [_member(A @ x - b, cone) for A, b, cone in node.cones]
    tie = [coupled(xs) <= 0] if coupled else []
    value = minimum(objective, constraints + tie)
    return Optimum(value, np.array([x.value for x in xs]), tie[0].dual_value if tie else None)


def apart(nodes):
    """The nodes with every variable private."""
    return [replace(node, private=len(node.c)) for node in nodes]


def wireless(problem):
    """The optimum of (46), and its costs, gains and demand."""
    cost, gain = problem.loss.linear.numpy()[:, 0], problem.coupling.gain.numpy()[:, 0]
    w, demand = cp.Variable(len(cost)), problem.coupling.share * len(cost)
    served = gain @ cp.log1p(w) >= demand
    value = minimum(cost @ w, [served, w >= 0, w <= 1])
    return Optimum(value, w.value[:, None], served.dual_value), (cost, gain, demand)


def total_spending(budgets):
    return lambda xs: sum(
        cp.hstack([cp.sum_squares(x - centre) / 2 for centre in a]) - b
        for x, (a, b) in zip(xs, budgets, strict=True)
    )


def best_payoff(games, shared):
    """The maximum of Σ ψ_i over z, whose first `shared` entries are agreed."""

    def term(xs):
        slopes = cp.vstack([B @ x + d for x, (B, d) in zip(xs, games, strict=True)])
        agreed = np.arange(slopes.shape[1]) < shared
        pooled = cp.sum_squares(cp.multiply(agreed, cp.sum(slopes, 0))) / len(xs)
        return (pooled + cp.sum_squares(slopes @ np.diag(1.0 * ~agreed))) / 2

    return term


def _variable(size):
    return [cp.Variable(size)] if size else []


def _set(node, x):
    if node.simplex:
        return [x >= 0, cp.sum(x) == 1]
    if node.radius:
        return [cp.norm1(x) <= node.radius]
    return [x >= node.lower, x <= node.upper] if np.isfinite(node.lower).all() else []


def _member(v, cone):
    match cone:
        case Zero():
            return v == 0
        case Nonnegative():
            return v >= 0
        case SecondOrder():
            return cp.SOC(v[0], v[1:])
        case Semidefinite(n):
            return cp.reshape(v, (n, n), order="C") >> 0
