"""The saddle-point paper's example (46): the cheapest powers that meet a shared demand."""

from collections.abc import Callable
from functools import partial

import numpy as np

from torchdec.experiments.curves import record
from torchdec.experiments.plots import Plot
from torchdec.experiments.reference import cvxpy, minimize
from torchdec.experiments.report import Report
from torchdec.network import graphs
from torchdec.network.topology import Topology
from torchdec.optim import CSPSG, Algorithm, CoBaDD
from torchdec.problems.problem import Problem
from torchdec.problems.synthetic import Service, wireless

AGENTS, EDGES, MOST_NEIGHBOURS = 50, 65, 4
METHODS: dict[str, Callable[..., Algorithm]] = {
    "C-SP-SG": partial(CSPSG, sigma=0.2475),
    "CoBa-DD": CoBaDD,
}
RATES = {
    "doubling trick": (1.0, "doubling"),
    "rate 0.05": (0.05, "constant"),
    "rate 0.2": (0.2, "constant"),
}
SETTLED = 100_000  # iterations, well after a constant rate has reached its steady error
ERRORS = {
    "saddle_error": "saddle-point evaluation error",
    "cost_error": "cost error",
    "constraint_error": "constraint error",
}


def cspsg_wireless(seed: int, iterations: int = 1_000_000) -> Report:
    """C-SP-SG against CoBa-DD, with the doubling trick and with two constant rates."""
    problem, topology = wireless(AGENTS, seed=seed), Topology(wireless_graph(seed))
    optimum, multiplier = wireless_optimum(problem)
    run = partial(record, errors=partial(_errors, optimum))
    lengths = {"doubling": iterations, "constant": min(iterations, SETTLED)}
    curves = [
        run(
            method(problem, topology, step=step, rates=rates),
            iterations=lengths[rates],
            name=name,
            variant=variant,
        )
        for name, method in METHODS.items()
        for variant, (step, rates) in RATES.items()
    ]
    facts = {"optimum": optimum, "multiplier": multiplier}
    facts["multiplier bound"] = CSPSG(problem, topology).radius
    title = f"Wireless quality of service, {AGENTS} agents: running averages"
    return Report({"wireless": Plot(title, curves, ERRORS)}, facts)


def wireless_optimum(problem: Problem) -> tuple[float, float]:
    """The least cost, and the multiplier of the demand."""
    cp, service = cvxpy(), problem.coupling
    assert isinstance(service, Service)
    cost, gain = service.cost.numpy().ravel(), service.gain.numpy().ravel()
    w = cp.Variable(problem.agents)
    demand = gain @ cp.log1p(w) >= problem.agents * service.share
    return minimize(w, cost @ w, [demand, w >= 0, w <= 1]).value, float(demand.dual_value)


def wireless_graph(seed: int) -> graphs.Adjacency:
    """The first draw with the paper's largest degree."""
    random = np.random.default_rng(seed)
    while True:
        graph = graphs.small_world(AGENTS, EDGES, int(random.integers(2**31)))
        if graph.sum(0).max() == MOST_NEIGHBOURS:
            return graph


def _errors(optimum: float, algorithm: Algorithm) -> dict[str, float]:
    problem, w, z = algorithm.problem, algorithm.output, algorithm.multipliers[1]
    assert isinstance(problem.coupling, Service)
    assert z is not None
    excess = float(problem.value(w).sum()) - optimum
    return {
        "saddle_error": abs(excess + float(problem.coupling.value(w, z).sum())),
        "cost_error": abs(excess),
        "constraint_error": abs(float(problem.coupling.constraint(w).sum())),
    }
