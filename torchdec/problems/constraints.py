"""Terms h_i(A_i x_i) that a primal-dual method handles through a multiplier θ_i.

A multiplier has one row for each row of the stacked A_i.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.errors import InputError
from torchdec.problems.cones import Cone
from torchdec.problems.design import Design
from torchdec.problems.linear_loss import LinearLoss
from torchdec.problems.losses import Loss


class DualTerm:
    def __init__(self, design: Design, outputs: int = 1) -> None:
        self.design, self.outputs = design, outputs

    def zeros(self) -> Tensor:
        return self.design.like.new_zeros(self.design.rows, self.outputs)

    def apply(self, x: Tensor) -> Tensor:
        """A_i x_i."""
        return self.design.scores(x)

    def transpose(self, theta: Tensor) -> Tensor:
        """A_iᵀθ_i."""
        return self.design.pullback(theta)

    @cached_property
    def squared_norms(self) -> Tensor:
        """‖A_i‖², or 1 for an agent whose A_i is empty or zero."""
        norms = self.design.extremes[1]
        return torch.where(norms > 0, norms, 1)

    def ascend(self, theta: Tensor, kappa: Tensor, x: Tensor) -> Tensor:
        """The prox of κh* at θ + κAx, with one κ a row of θ."""
        raise NotImplementedError


class Constraints(DualTerm):
    """A_i x − b_i ∈ K_i, where K_i is a product of cones."""

    def __init__(self, design: Design, offset: Tensor, cones: Sequence[Sequence[Cone]]) -> None:
        super().__init__(design, offset.shape[1])
        self.offset = offset
        rows: dict[Cone, list[range]] = defaultdict(list)
        end = 0
        for cone in (cone for own in cones for cone in own):
            rows[cone].append(range(end, end := end + cone.size))
        self._rows = {
            cone: torch.tensor(found, dtype=torch.long, device=offset.device)
            for cone, found in rows.items()
        }

    @classmethod
    def of(cls, by_agent: Sequence[Sequence[tuple[Any, Any, Cone]]], loss: Loss) -> "Constraints":
        """From a list, for each agent, of its (A, b, cone)."""
        if len(by_agent) != loss.agents:
            raise InputError(
                f"There are constraints for {len(by_agent)} agents, not {loss.agents}. Give each "
                "agent a list of (A, b, cone), which may be empty."
            )
        matrices, offsets = [np.zeros((0, loss.dim))], [np.zeros(0)]
        for agent, own in enumerate(by_agent[loss.block], loss.block.start):
            for matrix, offset, cone in own:
                A, b = np.atleast_2d(np.asarray(matrix, float)), np.asarray(offset, float).ravel()
                fits = A.shape == (cone.size, loss.dim) and len(b) in (1, cone.size)
                if not (fits and np.isfinite(A).all() and np.isfinite(b).all()):
                    raise InputError(
                        f"Agent {agent}'s {cone} needs a finite A of {cone.size} × {loss.dim} and "
                        f"b of {cone.size}, not {A.shape} and {b.shape}."
                    )
                matrices.append(A)
                offsets.append(np.broadcast_to(b, cone.size))
        cones = [[cone for _, _, cone in own] for own in by_agent[loss.block]]
        ends = np.cumsum([0] + [sum(cone.size for cone in own) for own in cones])
        design = Design(np.concatenate(matrices), ends, loss.like, loss.world)
        return cls(design, torch.tensor(np.concatenate(offsets)).to(loss.like)[:, None], cones)

    def polar(self, v: Tensor) -> Tensor:
        """The projection onto the polar cone: what is left after the projection onto K."""
        if len(self._rows) == 1:
            (cone,) = self._rows
            return v - cone.project(v.view(-1, cone.size)).view_as(v)
        result = v.clone()
        for cone, rows in self._rows.items():
            result[rows, 0] -= cone.project(v[rows, 0])
        return result

    def ascend(self, theta: Tensor, kappa: Tensor, x: Tensor) -> Tensor:
        return self.polar(torch.addcmul(theta, kappa, self.apply(x).sub_(self.offset)))

    def distance(self, x: Tensor) -> Tensor:
        """Each agent's distance from A_i x_i − b_i to K_i."""
        return self.design.by_agent(self.polar(self.apply(x) - self.offset).square()).sqrt()

    def violation(self, x: Tensor, length: float) -> Tensor:
        """The largest violation of a row, relative to that row's size at points of this length."""
        rows = self.design.stored[0].norm(dim=1, keepdim=True)
        size = rows * length + self.offset.abs()
        for cone, where in self._rows.items():
            if not cone.separable:
                size[where, 0] = size[where, 0].norm(dim=1, keepdim=True).expand(where.shape)
        excess = self.polar(self.apply(x) - self.offset).abs() / size
        return torch.cat([excess.nan_to_num(0).flatten(), x.new_zeros(1)]).max()


class HingeRows(DualTerm):
    """A hinge loss with its slacks eliminated: −yθ is clipped to [0, C]."""

    def __init__(self, loss: LinearLoss) -> None:
        super().__init__(loss.design, loss.targets.shape[1])
        self.labels = loss.targets
        self._low = (-loss.factor * self.labels).clamp(max=0)
        self._high = self._low + loss.factor

    def ascend(self, theta: Tensor, kappa: Tensor, x: Tensor) -> Tensor:
        step = self.apply(x).sub_(self.labels)
        return torch.addcmul(theta, kappa, step, out=step).clamp_(self._low, self._high)
