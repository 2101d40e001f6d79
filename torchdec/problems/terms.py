"""What penalties and sets share: parameters that may differ by agent."""

from copy import copy
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchdec.errors import InputError
from torchdec.kernels.runtime import pin
from torchdec.problems.losses import Loss


class Term:
    """`vectors` and `scalars` name the parameters.

    A vector is a number, [width] or [agents, width]; a scalar is a number or [agents]. Once bound
    to a problem they are tensors with one row, or one row for each local agent.
    """

    vectors: ClassVar[tuple[str, ...]] = ()
    scalars: ClassVar[tuple[str, ...]] = ()
    signed = False  # whether parameters may be negative
    differs = False  # between agents

    def bind(self, loss: Loss, width: int) -> Self:
        bound = copy(self)
        for name in self.vectors + self.scalars:
            value = torch.as_tensor(getattr(self, name), dtype=loss.like.dtype).to(loss.like)
            columns = width if name in self.vectors else 1
            value = value.reshape(-1, 1) if name in self.scalars else torch.atleast_2d(value)
            what = f"{type(self).__name__}'s {name}"
            if (
                value.ndim > 2
                or len(value) not in (1, loss.agents)
                or value.shape[1] not in (1, columns)
            ):
                shapes = f"[{width}] or [{loss.agents}, {width}]" if columns > 1 else "one an agent"
                raise InputError(f"{what} has the wrong shape. Give a number, or {shapes}.")
            if value.isnan().any() or (not self.signed and (value < 0).any()):
                raise InputError(f"{what} must be {'a number' if self.signed else 'at least 0'}.")
            differs = bool((value != value[:1]).any())
            bound.differs |= differs
            value = value[loss.block] if differs else value[:1]
            setattr(bound, name, pin(value.expand(-1, columns)))
        return bound

    def _with(self, **parameters: Tensor) -> Self:
        changed = copy(self)
        vars(changed).update({name: pin(value) for name, value in parameters.items()})
        return changed
