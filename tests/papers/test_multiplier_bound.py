"""The ball that the agents work out holds CVXPY's multiplier."""

import math

import numpy as np
import pytest
from papers import instances
from papers.instances import AGENTS, DIM, SCHEDULES, spending, topology_of
from papers.nodes import problem_of
from papers.oracle import optimum, total_spending, wireless

import torchdec as td
from torchdec.optim import multiplier_bound

NODES = instances.boxes(private=DIM)


def bound(budgets, schedule="static", nodes=NODES, slater=None):
    coupling = td.Coupled(spending, budgets, len(budgets[0][0]), slater)
    return multiplier_bound(problem_of(nodes, coupling=coupling), topology_of(SCHEDULES[schedule]))


@pytest.mark.parametrize("schedule", ["static", "changing"])
@pytest.mark.parametrize(("constraints", "level"), [(1, 0.25), (1, 0.002), (2, 0.25)])
def test_some_agents_start_with_positive_g(schedule, constraints, level):
    budgets = instances.budgets(NODES, constraints, level)
    slater = np.array([a.mean(0) for a, _ in budgets])  # for one constraint, g's minimizer
    g = np.array([spending(x, *budget) for x, budget in zip(slater, budgets, strict=True)])
    assert (g > 0).all(1).sum() == 2

    radius = bound(budgets, schedule, slater=slater if constraints > 1 else None)
    assert 1 < np.linalg.norm(optimum(NODES, total_spending(budgets)).multiplier) <= radius

    # It is (42), but for the tenth by which the agents may underestimate γ.
    highest = max(node.value(x) for node, x in zip(NODES, slater, strict=True))
    lowest = min(node.value(node.argmin(np.zeros(DIM), 0)) for node in NODES)
    exact = AGENTS * (highest - lowest) / -g.sum(0).max()
    assert exact <= radius <= 1.1 * exact


@pytest.mark.parametrize("demand", [2, 5, 6.5])
def test_wireless(demand):
    problem = td.wireless(20, demand)
    best, (_, gain, _) = wireless(problem)
    assert (demand / 20 > gain * np.log(2)).any()
    topology = td.Topology(td.graphs.cycle(20), links=td.links.Sampled())
    assert 0 < best.multiplier <= multiplier_bound(problem, topology) < math.inf
    assert topology.traffic.rounds > 0


def test_no_bound_is_claimed_where_the_protocol_does_not_apply():
    one, two = (instances.budgets(NODES, constraints) for constraints in (1, 2))
    assert bound(two) == math.inf
    assert bound(one, nodes=instances.boxes(private=1)) == math.inf
    assert bound(one, nodes=instances.smooth(private=DIM)) == math.inf


def test_a_point_that_is_not_slaters_is_refused():
    with pytest.raises(td.InputError, match="give a better `slater`"):
        bound(instances.budgets(NODES), slater=np.ones(DIM))
