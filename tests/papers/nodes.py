"""One agent's part of a problem in plain NumPy, and the same agents as a torchdec problem."""

from dataclasses import dataclass, field

import numpy as np

import torchdec as td
from torchdec.problems.cones import Nonnegative, SecondOrder, Semidefinite, Zero


@dataclass
class Node:
    """f(x) = xᵀHx/2 + cᵀx and ρ(x) = Σ l1|x|, on a box, an ℓ1 ball or the simplex.

    `cones` lists the (A, b, cone) with A x − b ∈ cone. The last `private` variables are its own.
    """

    H: np.ndarray
    c: np.ndarray
    l1: np.ndarray | float = 0.0
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    radius: float | None = None
    simplex: bool = False
    cones: list = field(default_factory=list)
    private: int = 0

    @property
    def shared(self):
        return len(self.c) - self.private

    @property
    def L(self):
        return np.linalg.eigvalsh(self.H)[-1]

    @property
    def mu(self):
        least = np.linalg.eigvalsh(self.H)[0]
        return least if least > 1e-12 else 0.0

    @property
    def A(self):
        return np.vstack([np.zeros((0, len(self.c))), *(A for A, _, _ in self.cones)])

    @property
    def b(self):
        return np.hstack([[], *(b for _, b, _ in self.cones)])

    def value(self, x):
        return x @ self.H @ x / 2 + self.c @ x + np.sum(self.l1 * np.abs(x))

    def gradient(self, x):
        return self.H @ x + self.c

    def subgradient(self, x):
        return self.gradient(x) + self.l1 * np.sign(x)

    def project(self, x):
        if self.simplex:
            return onto_simplex(x, 1.0)
        if self.radius is not None and np.abs(x).sum() > self.radius:
            return np.sign(x) * onto_simplex(np.abs(x), self.radius)
        return np.clip(x, self.lower, self.upper)

    def prox(self, x, step):
        return self.project(np.sign(x) * np.maximum(np.abs(x) - step * self.l1, 0))

    def polar(self, v):
        """The projection onto the polar of the product of the cones, by Moreau's identity."""
        parts = np.split(v, np.cumsum([len(b) for _, b, _ in self.cones]))
        kept = [onto_cone(cone, part) for (*_, cone), part in zip(self.cones, parts, strict=False)]
        return v - np.hstack([[], *kept])

    def argmin(self, w, gamma):
        """Of f(x) + ρ(x) + γ‖x‖²/2 − ⟨w, x⟩ on the set, by accelerated proximal gradient steps."""
        x = y = np.zeros_like(w)
        step = 1 / (self.L + gamma)
        root = np.sqrt((self.mu + gamma) * step)
        while True:
            x, previous = self.prox(y - step * (self.gradient(y) + gamma * y - w), step), x
            if np.abs(x - y).max() < 1e-14:
                return x
            y = x + (1 - root) / (1 + root) * (x - previous)


def onto_simplex(x, total):
    ordered = np.sort(x)[::-1]
    levels = (np.cumsum(ordered) - total) / np.arange(1, len(x) + 1)
    return np.maximum(x - levels[ordered > levels][-1], 0)


def onto_cone(cone, v):
    match cone:
        case Zero():
            return 0 * v
        case Nonnegative():
            return np.maximum(v, 0)
        case SecondOrder():
            t, norm = v[0], np.linalg.norm(v[1:])
            if norm <= abs(t):
                return v if t > 0 else 0 * v
            return (t + norm) / 2 * np.r_[1, v[1:] / norm]
        case Semidefinite(n):
            matrix = v.reshape(n, n)
            values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
            return (vectors @ np.diag(np.maximum(values, 0)) @ vectors.T).ravel()


def problem_of(nodes, **more):
    def stacked(name):
        return np.array([np.broadcast_to(getattr(n, name), n.c.shape) for n in nodes])

    def box(columns):
        lower, upper = stacked("lower")[:, columns], stacked("upper")[:, columns]
        return td.Box(lower, upper) if np.isfinite([lower, upper]).any() else None

    first = nodes[0]
    ball = first.radius and td.L1Ball([node.radius for node in nodes])
    return td.Problem(
        td.Quadratic(np.array([node.H for node in nodes]), stacked("c")),
        td.L1(stacked("l1")) if stacked("l1").any() else None,
        td.Simplex() if first.simplex else ball or box(slice(first.shared)),
        [node.cones for node in nodes] if any(node.cones for node in nodes) else None,
        first.private,
        box(slice(first.shared, None)),
        **more,
    )
