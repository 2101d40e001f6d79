"""Whether a network brings its agents together, and how fast."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchdec.errors import InputError
from torchdec.kernels.mixing import many_rounds
from torchdec.network.arcs import Arcs
from torchdec.network.stretch import Stretch
from torchdec.network.weights import Rule

Schedule = Callable[[int], Stretch]  # by the stretch's number
STRETCHES_TRIED = 30


def require_connected(graph: Arcs) -> None:
    parts, part = connected_components(graph.matrix(np.ones(len(graph))), connection="strong")
    if parts > 1:
        sizes = sorted(np.bincount(part).tolist(), reverse=True)
        listed = ", ".join(map(str, sizes[:10])) + (", ..." if parts > 10 else "")
        raise InputError(
            f"The graph is not {'strongly ' * graph.directed}connected: its {parts} parts have "
            f"{listed} agents, and they could never agree. Add edges between the parts."
        )


def require_connecting(schedule: Schedule, agents: int) -> None:
    """Refuse a schedule whose first graphs, taken together, leave the agents in parts."""
    union = sparse.csr_array((agents, agents))
    for index in range(STRETCHES_TRIED):
        arcs = schedule(index).sent
        pairs = arcs.receiver % agents, arcs.sender % agents
        union += sparse.csr_array((np.ones(len(arcs)), pairs), union.shape)
        if connected_components(union, connection="strong")[0] == 1:
            return
    raise InputError(
        "The schedule never connects the agents. Use one whose graphs are connected when taken "
        "together."
    )


def simulated_contraction(schedule: Schedule, rule: Rule, graph: Arcs, periodic: bool) -> float:
    """Run push-sum on random numbers until they agree, and read off the rate a round."""
    if graph.agents == 1:
        return 0.0
    values = torch.from_numpy(np.random.default_rng(0).standard_normal((graph.agents, 5)))
    values -= values.mean(0)
    values[:, -1] = 1
    stretch, rounds, error, start = schedule(0), 0, 1.0, float(values[:, :-1].norm())
    while error > 1e-9 and rounds * (len(graph) + graph.agents) < 5e7:
        index, r = divmod(rounds, stretch.rounds)
        run = 1 + rounds // 8
        if not periodic:
            stretch = stretch if index == stretch.index else schedule(index)
            run = min(run, stretch.rounds - r)
        many_rounds(0, *stretch.matrices(rule, values), r, run, values)
        rounds += run
        error = float((values[:, :-1] / values[:, -1:]).norm()) / start
    if error >= 1:
        raise InputError(
            f"The links did not bring the agents closer in {rounds:,} rounds. Use a better "
            "connected graph or schedule."
        )
    return float(error ** (1 / rounds))
