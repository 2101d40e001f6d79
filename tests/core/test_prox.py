"""Penalties, sets and cones, against the properties that define them."""

import numpy as np
import pytest
import torch

import torchdec as td
from torchdec import cones

AGENTS, DIM = 200, 9
RANDOM = np.random.default_rng(0)
SCALE = np.exp(RANDOM.normal(size=(AGENTS, 1)))
X, Y = (torch.from_numpy(RANDOM.normal(size=(AGENTS, DIM)) * SCALE) for _ in range(2))
X[0], X[1] = 0, 3  # zeros and ties
WEIGHTS = torch.from_numpy(np.r_[RANDOM.uniform(0.1, 3, DIM - 1), 0])
RADII = torch.from_numpy(RANDOM.uniform(0.1, 3, AGENTS))
LOSS = td.Loss(AGENTS, DIM)

SETS = {
    "box": (td.Box(-1, WEIGHTS), lambda p: torch.maximum(-1 - p, p - WEIGHTS)),
    "l2": (td.L2Ball(RADII), lambda p: p.norm(dim=1) - RADII),
    "l1": (td.L1Ball(RADII), lambda p: p.abs().sum(1) - RADII),
    "weighted l1": (td.L1Ball(2, WEIGHTS), lambda p: p.abs() @ WEIGHTS - 2),
    "simplex": (td.Simplex(2), lambda p: torch.maximum(-p.amin(1), (p.sum(1) - 2).abs())),
}


@pytest.mark.parametrize(("chosen", "violation"), SETS.values(), ids=SETS)
def test_a_projection_is_the_nearest_point_of_its_set(chosen, violation):
    project = td.Problem(LOSS, domain=chosen).project
    p = project(X.clone())
    assert violation(p).max() < 1e-12
    torch.testing.assert_close(project(p.clone()), p)
    for other in Y, X + 0.01 * Y, 0.5 * p:
        assert ((X - p) * (project(other.clone()) - p)).sum(1).max() < 1e-10


@pytest.mark.parametrize("domain", [None, td.Box(-0.5, 2)])
@pytest.mark.parametrize("penalty", [td.L1(WEIGHTS), td.ElasticNet(0.3, WEIGHTS)])
@pytest.mark.parametrize("step", [0.7, RADII[:, None]])
def test_a_prox_minimizes_its_objective(penalty, domain, step):
    problem = td.Problem(LOSS, penalty, domain)

    def objective(z):
        return problem.penalty.value(z) + ((z - X).square() / (2 * step)).sum(1)

    p = problem.prox(X, step)
    assert (p != 0).any()
    for move in torch.cat([torch.eye(DIM), -torch.eye(DIM)]):
        assert (objective(problem.project(p + 1e-4 * move)) >= objective(p) - 1e-12).all()


MEMBERSHIP = {
    cones.Nonnegative(9): lambda v: v.amin(1),
    cones.SecondOrder(9): lambda v: v[:, 0] - v[:, 1:].norm(dim=1),
    cones.Semidefinite(3): lambda v: torch.linalg.eigvals(v.view(-1, 3, 3)).real.amin(1),
}


@pytest.mark.parametrize(("cone", "margin"), MEMBERSHIP.items(), ids=map(str, MEMBERSHIP))
def test_moreaus_decomposition_of_a_self_dual_cone(cone, margin):
    v = (X.view(-1, 3, 3) + X.view(-1, 3, 3).mT).flatten(1)
    inside, polar = cone.project(v), -cone.project(-v)
    torch.testing.assert_close(inside + polar, v)
    assert margin(inside).min() > -1e-10
    assert (inside * polar).sum(1).abs().max() < 1e-9
