"""The errors fall at the papers' rates."""

import cvxpy as cp
import numpy as np
import pytest
from papers import instances
from papers.instances import AGENTS, SCHEDULES, topology_of
from papers.nodes import problem_of
from papers.oracle import apart, optimum, wireless

import torchdec as td


def errors_at(algorithm, iterations, error):
    found = []
    for goal in iterations:
        while algorithm.iteration < goal:
            algorithm.step()
        found.append(error(algorithm))
    return np.array(found)


def slope(iterations, errors):
    return np.polyfit(np.log(iterations), np.log(errors), 1)[0]


CONSTANT, SHRINKING = {"gamma": 1, "c": 2}, {"delta1": 2, "delta2": 1}


@pytest.mark.parametrize(
    ("name", "schedule", "steps", "power"),
    [
        ("dpda_s", "static", CONSTANT, 1),
        ("dpda_d", "changing", CONSTANT | {"rounds": "root", "root": 1.5}, 1),
        ("dpda", "static", SHRINKING, 2),
        ("dpda_tv", "directed_changing", SHRINKING | {"factor": "theory"}, 2),
    ],
)
def test_the_ergodic_average_of_dpda(name, schedule, steps, power):
    nodes, iterations = instances.second_order(), [500, 1000, 2000]
    best = optimum(nodes).value

    def error(algorithm):
        x = algorithm.average.numpy()
        pairs = list(zip(nodes, x, strict=True))
        suboptimality = abs(sum(node.value(own) for node, own in pairs) - best)
        infeasibility = sum(np.linalg.norm(n.polar(n.A @ own - n.b)) for n, own in pairs)
        return suboptimality, infeasibility, np.linalg.norm(x - x.mean(0))

    algorithm = td.optim.build(name, problem_of(nodes), topology_of(SCHEDULES[schedule]), **steps)
    slopes = slope(iterations, errors_at(algorithm, iterations, error))
    assert slopes == pytest.approx(-power, rel=0.1)


@pytest.mark.parametrize("weights", ["metropolis", "laplacian"])
def test_the_regularized_dual_of_rfdgm_falls_linearly(weights):
    nodes, gamma, kappa = instances.boxes(rank=2), 0.5, 0.05

    def regularizers(xs):
        """κ turns consensus into a penalty."""
        mean = sum(xs) / AGENTS
        return sum(gamma * cp.sum_squares(x) + cp.sum_squares(x - mean) / kappa for x in xs) / 2

    best = -optimum(apart(nodes), extra=regularizers).value

    def error(rfdgm):
        dual = 0
        for node, w in zip(nodes, rfdgm.w.numpy(), strict=True):
            x = node.argmin(w, gamma)
            dual += w @ x - node.value(x) - gamma * x @ x / 2 + kappa * w @ w / 2
        return dual - best

    steps = {"step": "theory", "gamma": gamma, "kappa": kappa, "restart": "never"}
    topology = topology_of(SCHEDULES["changing"])
    rfdgm = td.optim.RFDGM(problem_of(nodes), topology, weights=weights, **steps)
    errors = errors_at(rfdgm, range(400, 2001, 400), error)
    # A power of k would shrink by less and less over equal strides.
    factors = errors[1:] / errors[:-1]
    assert factors == pytest.approx(factors[0], rel=0.05)
    assert 0 < factors[0] < 0.2


def test_the_saddle_point_error_of_cspsg():
    problem, iterations = td.wireless(20), [2**7, 2**9, 2**11, 2**13]
    best, (cost, gain, demand) = wireless(problem)

    def error(cspsg):
        w, z = cspsg.average.numpy()[:, 0], cspsg.z_average.numpy()[:, 0]
        return abs(cost @ w + z @ (demand / len(w) - gain * np.log1p(w)) - best.value)

    cspsg = td.optim.CSPSG(problem, td.Topology(td.graphs.small_world(20)), step="theory")
    assert slope(iterations, errors_at(cspsg, iterations, error)) == pytest.approx(-0.5, abs=0.1)
