"""Messages that differ by neighbour, for algorithms that keep a variable on each edge."""

import numpy as np
import torch
from torch import Tensor

from torchdec.kernels.edges import gather, segment_sums
from torchdec.kernels.runtime import pin
from torchdec.network.stretch import crossing
from torchdec.network.topology import Topology
from torchdec.network.transport import noisy, trade


class Edges:
    """The ends (i, j) of an undirected graph's edges whose agent i is in this process.

    Edge tensors have one row an end, sorted by i and then j.
    """

    def __init__(self, topology: Topology, device: torch.device) -> None:
        self.topology, graph, block = topology, topology.graph, topology.block
        self._ends = slice(int(graph.starts[block.start]), int(graph.starts[block.stop]))

        def indices(array: np.ndarray) -> Tensor:
            return pin(torch.from_numpy(array).to(device))

        self._owner = indices(graph.receiver[self._ends] - block.start)
        self._starts = indices(graph.starts[block.start : block.stop + 1] - self._ends.start)
        self._opposite = indices(graph.reverse[self._ends])

    def spread(self, x: Tensor) -> Tensor:
        """Agent i's row of x at each of its ends."""
        return x.index_select(0, self._owner)

    def reflect(self, values: Tensor, x: Tensor, out: Tensor) -> Tensor:
        """2x_i − values_ij at each end."""
        return gather(out.numel(), self._owner, 2.0, x, -1.0, values, out)

    def collect(self, values: Tensor, out: Tensor) -> Tensor:
        """Each agent's sum over its ends."""
        return segment_sums(values.numel(), self._starts, values, out)

    def meet(self, values: Tensor, sent: Tensor, out: Tensor) -> Tensor:
        """One round in which i sends row (i, j) of `sent` to j.

        Returns the mean of `values` and what each end received, or `values` where nothing came.
        """
        topology, graph = self.topology, self.topology.graph
        stretch, r = topology.now()
        if topology.channel.noise:
            sent = noisy(sent, topology.channel, topology.traffic.rounds, self._ends, len(graph))
        everything = not (topology.changing or topology.links.drop)
        receiver, sender = (graph.receiver, graph.sender) if everything else stretch.delivered(r)
        if topology.world.size > 1:
            sent = self._with_remote_ends(sent, receiver, sender)
        messages = stretch.first_arc[r + 1] - stretch.first_arc[r]
        topology.count(messages * sent.shape[1], sent.itemsize)
        topology.traffic.rounds += 1
        gather(out.numel(), self._opposite, 0.5, sent, 0.5, values, out)
        if everything:
            return out
        arrived = np.zeros((len(graph), 1), bool)
        arrived[graph.find(receiver, sender)] = True
        mask = torch.from_numpy(arrived[self._ends]).to(out.device)
        return torch.where(mask, out, values, out=out)

    def _with_remote_ends(self, values: Tensor, receiver: np.ndarray, sender: np.ndarray) -> Tensor:
        graph, world = self.topology.graph, self.topology.world
        ends = values.new_empty(len(graph), values.shape[1])
        ends[self._ends] = values
        bounds, held_at = world.bounds(graph.agents), graph.find(sender, receiver)
        return trade(ends, *crossing(receiver, sender, bounds, world.rank, held_at), world)
