"""What cannot be solved is refused with the reason and the cure, or at least never `converged`."""

import re
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from papers import instances
from papers.instances import AGENTS, DIM, GRAPH, SCHEDULES, topology_of
from papers.nodes import problem_of

import torchdec as td
from torchdec.problems.cones import Nonnegative, SecondOrder, Semidefinite, Zero


def composed(make, **options):
    return lambda: problem_of(make(**options))


def svm():
    X, _, labels = instances.table()
    return td.svm(td.split(X, labels, AGENTS))


@pytest.mark.parametrize(
    ("name", "make", "schedule", "reason"),
    [
        ("adda", composed(instances.ball), "directed", "a directed graph"),
        ("dda", composed(instances.boxes), "static", "differ by agent"),
        ("dpda_s", composed(instances.conic), "changing", "links that change"),
        ("dpda", svm, "static", "strongly convex"),
        ("dpda_tv", composed(instances.linear), "changing", "strongly convex"),
        ("dpda", composed(instances.private, rank=3), "static", "strongly convex"),
        ("fdgm", composed(instances.boxes, rank=2), "static", "strongly convex"),
        ("rfdgm", composed(instances.conic), "static", "conic constraints"),
        ("dpda_s", lambda: td.wireless(AGENTS), "static", "coupled constraints"),
        ("coba_dd", composed(instances.smooth), "static", "coupled constraints"),
    ],
)
def test_a_misfit_is_told_why_and_what_to_use(name, make, schedule, reason):
    problem, topology = make(), topology_of(SCHEDULES[schedule])
    with pytest.raises(td.InputError, match=f"^{name} .*{reason}") as refusal:
        td.optim.build(name, problem, topology)
    for other in re.search(r"Use one of: (.*?)\.", str(refusal.value))[1].split(", "):
        td.optim.build(other, problem, topology).step()


def test_a_schedule_that_leaves_out_a_link_is_refused():
    links = td.links.Periodic(instances.in_turns(nx.restricted_view(GRAPH, [], [(3, 4)])))
    with pytest.raises(td.InputError, match=r"never connect.*compose_all"):
        td.Topology(GRAPH, links=links)


def test_random_graphs_that_never_connect_are_refused():
    halves = nx.Graph([(0, 1), (2, 3), (3, 4)])
    with pytest.raises(td.InputError, match="never connects"):
        td.Topology(GRAPH, links=td.links.Random(lambda seed: halves))


def test_boxes_with_no_common_point_are_refused():
    first, *others = instances.boxes()
    with pytest.raises(td.InputError, match="no point in common"):
        problem_of([replace(first, lower=2.0, upper=3.0), *others])


X1, NOTHING = np.eye(DIM)[:1], np.zeros((1, DIM))
AT_LEAST_1 = X1, [1.0], Nonnegative(1)

# What the first agent and the last one demand.
CONFLICTS = {
    "by a hair": ((-X1, [-0.999], Nonnegative(1)), AT_LEAST_1),
    "in small units": ((-1e-9 * X1, [0.0], Nonnegative(1)), AT_LEAST_1),
    "0 = 1": ((NOTHING, [1.0], Zero(1)), AT_LEAST_1),
    "ball": ((np.r_[NOTHING, np.eye(DIM)], np.r_[-0.9, NOTHING[0]], SecondOrder(5)), AT_LEAST_1),
    "matrix": ((np.r_[NOTHING, X1, X1, NOTHING], [-0.9, 0, 0, -0.9], Semidefinite(2)), AT_LEAST_1),
}


@pytest.mark.parametrize("name", ["dpda_s", "dpda_tv"])
@pytest.mark.parametrize("conflict", CONFLICTS)
def test_cones_that_conflict_never_converge(name, conflict):
    nodes = instances.smooth()
    for i, demand in zip((0, -1), CONFLICTS[conflict], strict=True):
        nodes[i].cones = [demand]
    result = td.solve(problem_of(nodes), td.Topology(GRAPH), name, max_iters=600, tol=1e-4)
    assert result.status != "converged"
    assert min(measured.infeasibility for measured in result.history) > 1e-4


@pytest.mark.parametrize("name", ["dpda_s", "dpda", "pdhg"])
def test_a_large_variable_does_not_hide_a_conflict(name):
    loss = td.Quadratic(np.array([np.eye(DIM)] * AGENTS), np.array([[0, 0, 0, 1e7]] * AGENTS))
    demands = [[AT_LEAST_1], [], [], [], [(-X1, [0.0], Nonnegative(1))]]
    result = td.solve(
        td.Problem(loss, constraints=demands), td.Topology(GRAPH), name, max_iters=1500
    )
    assert result.status == "max_iters"
    assert result.consensus_error < 1e-6 < 1e-3 < result.infeasibility


def test_a_cone_outside_the_box_never_converges():
    nodes = instances.smooth(lower=-0.9, upper=0.9)
    nodes[0].cones = [AT_LEAST_1]
    result = td.solve(problem_of(nodes), td.Topology(GRAPH), max_iters=600, tol=1e-4)
    assert result.status != "converged"
    assert min(measured.infeasibility for measured in result.history) > 1e-2


def overspent():
    nodes = instances.boxes(private=DIM)
    budgets = instances.budgets(nodes, 1, level=-0.01)
    return problem_of(nodes, coupling=instances.Budgets(budgets))


@pytest.mark.parametrize("name", ["cspsg", "coba_dd"])
def test_a_budget_that_cannot_be_met(name):
    with pytest.raises(td.InputError, match="cannot be met"):
        td.optim.build(name, overspent(), td.Topology(GRAPH))
    result = td.solve(overspent(), td.Topology(GRAPH), name, radius=1e3, max_iters=100, tol=1e-3)
    assert result.status != "converged"
    assert min(measured.infeasibility for measured in result.history) > 1e-2


def test_a_demand_that_cannot_be_met_is_refused():
    with pytest.raises(td.InputError, match=r"Lower problem\.demand"):
        td.wireless(AGENTS, demand=AGENTS)
