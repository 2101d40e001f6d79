"""Messages that differ by neighbour, for algorithms that keep a variable on each edge."""

import numpy as np
import torch
from torch import Tensor

from torchdec.network.stretch import crossing
from torchdec.network.topology import Topology


class Edges:
    """The ends (i, j) of an undirected graph's edges whose agent i is in this process.

    Edge tensors have one row an end, sorted by i and then j.
    """

    def __init__(self, topology: Topology, device: torch.device) -> None:
        self.topology, graph, block = topology, topology.graph, topology.block
        self._ends = slice(int(graph.starts[block.start]), int(graph.starts[block.stop]))
        self.owner = torch.from_numpy(graph.receiver[self._ends] - block.start).to(device)
        self._opposite = torch.from_numpy(graph.reverse[self._ends]).to(device)
        self._agents = block.stop - block.start

    def __len__(self) -> int:
        return len(self.owner)

    def spread(self, x: Tensor) -> Tensor:
        """Agent i's row of x at each of its ends."""
        return x.index_select(0, self.owner)

    def collect(self, values: Tensor) -> Tensor:
        """Each agent's sum over its ends."""
        return values.new_zeros(self._agents, values.shape[1]).index_add_(0, self.owner, values)

    def swap(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """One round in which i sends its row (i, j) to j.

        Returns what each end received, and a column saying where it arrived (None: everywhere).
        """
        topology, graph = self.topology, self.topology.graph
        stretch, r = topology.now()
        if topology.channel.noise:
            values = topology.noisy(values, self._ends, len(graph))
        receiver, sender = graph.receiver, graph.sender
        arrived = None
        if topology.changing or topology.links.drop:
            receiver, sender = stretch.delivered(r)
            mask = np.zeros((len(graph), 1), bool)
            mask[graph.find(receiver, sender)] = True
            arrived = torch.from_numpy(mask[self._ends]).to(values.device)
        if topology.world.size > 1:
            values = self._with_remote_ends(values, receiver, sender)
        messages = stretch.first_arc[r + 1] - stretch.first_arc[r]
        topology.count(messages * values.shape[1], values.itemsize)
        topology.traffic.rounds += 1
        return values.index_select(0, self._opposite), arrived

    def _with_remote_ends(self, values: Tensor, receiver: np.ndarray, sender: np.ndarray) -> Tensor:
        graph, world = self.topology.graph, self.topology.world
        ends = values.new_empty(len(graph), values.shape[1])
        ends[self._ends] = values
        bounds, held_at = world.bounds(graph.agents), graph.find(sender, receiver)
        sends, receives = crossing(receiver, sender, bounds, world.rank, held_at)
        incoming = {rank: ends[rows] for rank, rows in receives.items()}
        world.exchange({rank: ends[rows] for rank, rows in sends.items()}, incoming)
        for rank, rows in receives.items():
            ends[rows] = incoming[rank]
        return ends
