"""Solvers for a problem that each agent has to itself, run for all agents at once.

An agent stops when it has converged, so its answer does not depend on the others.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdec.problems.problem import Problem

MOST_STEPS = 10_000


def _tolerance(x: Tensor, tol: float) -> float:
    return max(tol, 8 * torch.finfo(x.dtype).eps)


def solve_regularized(
    problem: Problem, w: Tensor, gamma: Tensor | float, x: Tensor, tol: float = 1e-11
) -> Tensor:
    """argmin f(x) + ρ(x) + γ‖x‖²/2 − ⟨w, x⟩ on the agent's set, by Nesterov's method from x."""
    loss, tol = problem.loss, _tolerance(x, tol)
    step = 1 / (loss.lipschitz[:, None] + gamma)
    root = ((loss.convexity[:, None] + gamma) * step).sqrt()
    momentum, kept, push = (1 - root) / (1 + root), 1 - step * gamma, step * w
    y, moving = x, torch.ones_like(step, dtype=torch.bool)
    for k in range(MOST_STEPS):
        point = torch.addcmul(push, kept, y).addcmul_(step, problem.gradient(y), value=-1)
        new = torch.where(moving, problem.prox(point, step, out=point), x)
        if k % 4 == 0:
            moving &= (new - y).norm(dim=1, keepdim=True) > tol * new.norm(dim=1, keepdim=True)
            if not moving.any():
                return new
        x, y = new, torch.addcmul(new, momentum, new - x)
    return x


def minimize(
    gradient: Callable[[Tensor], Tensor],
    prox: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    tol: float = 1e-10,
) -> Tensor:
    """Proximal gradient descent from x, with steps that follow the curvature that it meets."""
    g, tol = gradient(x), _tolerance(x, tol)
    size = 1 + x.norm(dim=1, keepdim=True)
    step = 1e-3 * size / g.norm(dim=1, keepdim=True).clamp(min=1e-30)
    growth, moving = torch.ones_like(step), torch.ones_like(step, dtype=torch.bool)
    for _ in range(MOST_STEPS):
        new = torch.where(moving, prox(x - step * g, step), x)
        distance = (new - x).norm(dim=1, keepdim=True)
        moving &= distance > tol * size
        if not moving.any():
            return new
        x, previous, g = new, g, gradient(new)
        limit = (distance / (g - previous).norm(dim=1, keepdim=True) / 2**0.5).nan_to_num(1e30)
        growth = torch.where(moving, torch.minimum((1 + growth).sqrt(), limit / step), 1)
        step = step * growth
    return x
