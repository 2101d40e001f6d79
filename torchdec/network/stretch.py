"""A stretch of rounds, ready to use: its matrices as tensors, and who must be sent what."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec.kernels.runtime import pin
from torchdec.network.arcs import Arcs, Indices, Mask
from torchdec.network.links import Links, rounds_a_stretch
from torchdec.network.weights import Rule


class Matrices(NamedTuple):
    """The first arguments of the mixing kernels."""

    starts: Tensor
    senders: Tensor
    weights: Tensor
    diagonal: Tensor


Routes = dict[int, Indices]  # by the other process's rank


class Stretch:
    """Stretch number `index` of a schedule, with sleep and loss applied.

    Attributes:
        sent: the arcs along which a message leaves.
        arrives: which of these deliver it.
        awake: [rounds, agents], or None if nobody sleeps.
    """

    def __init__(self, graph: Arcs, links: Links, sleep: float, seed: int, index: int) -> None:
        self.index = index
        self.sent = links.stretch(graph, index)
        self.awake: Mask | None = None
        if sleep:
            if self.sent is graph:
                self.sent = graph.over(np.ones((rounds_a_stretch(graph), len(graph)), bool))
            nodes = self.sent.rounds * graph.agents
            awake = np.random.default_rng([seed, index, 1]).random(nodes) >= sleep
            self.sent = self.sent.only(awake[self.sent.receiver] & awake[self.sent.sender])
            self.awake = awake.reshape(-1, graph.agents)
        self.arrives = np.ones(len(self.sent), bool)
        if links.drop:
            chance = np.random.default_rng([links.seed, index, 2]).random(len(self.sent))
            self.arrives = chance >= links.drop
        self.rounds = self.sent.rounds
        self.first_arc: list[int] = self.sent.starts[:: graph.agents].tolist()
        self._matrices: dict[tuple[Rule, torch.dtype, torch.device], Matrices] = {}
        self._routes: dict[int, tuple[Routes, Routes]] = {}

    def matrices(self, rule: Rule, like: Tensor) -> Matrices:
        key = rule, like.dtype, like.device
        if (found := self._matrices.get(key)) is None:
            found = self._matrices[key] = self._build(rule, like)
        return found

    def _build(self, rule: Rule, like: Tensor) -> Matrices:
        arcs = self.sent
        weights, diagonal = rule(arcs)
        if not self.arrives.all():
            diagonal = diagonal + arcs.inflow(weights * ~self.arrives)
            arcs, weights = arcs.only(self.arrives), weights[self.arrives]
        indices = (
            torch.from_numpy(a).to(like.device) for a in (arcs.starts, arcs.sender % arcs.agents)
        )
        values = (torch.from_numpy(a).to(like) for a in (weights, diagonal))
        return Matrices(*map(pin, indices), *map(pin, values))

    def delivered(self, r: int) -> tuple[Indices, Indices]:
        """The receivers and senders of the messages that arrive in round r."""
        arcs, n = slice(self.first_arc[r], self.first_arc[r + 1]), self.sent.agents
        kept = self.arrives[arcs]
        return self.sent.receiver[arcs][kept] % n, self.sent.sender[arcs][kept] % n

    def routes(self, r: int, bounds: Indices, rank: int) -> tuple[Routes, Routes]:
        """The agents whose rows process `rank` sends in round r, and those it receives."""
        if r not in self._routes:
            receiver, sender = self.delivered(r)
            self._routes[r] = crossing(receiver, sender, bounds, rank, sender)
        return self._routes[r]


def crossing(
    receiver: Indices, sender: Indices, bounds: Indices, rank: int, labels: Indices
) -> tuple[Routes, Routes]:
    """The sorted `labels` of the arcs that leave process `rank`, and of those that enter it."""
    to, origin = (np.searchsorted(bounds, agent, "right") - 1 for agent in (receiver, sender))
    leaving, entering = (origin == rank) & (to != rank), (to == rank) & (origin != rank)
    return (
        {int(p): np.unique(labels[leaving & (to == p)]) for p in np.unique(to[leaving])},
        {int(p): np.unique(labels[entering & (origin == p)]) for p in np.unique(origin[entering])},
    )
