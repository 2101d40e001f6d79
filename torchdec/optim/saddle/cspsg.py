"""Mateos-Núñez and Cortés, Distributed saddle-point subgradient algorithms with Laplacian
averaging, and the dual decomposition that it compares with."""

import math

import torch
from torch import Tensor

from torchdec.errors import choice, number, positive
from torchdec.optim.algorithm import Algorithm, Setting
from torchdec.optim.local import minimize
from torchdec.optim.saddle.bound import multiplier_bound
from torchdec.optim.traits import BALANCED, LOCAL, Trait
from torchdec.problems.coupling import Coupled
from torchdec.problems.problem import Problem


class SaddleMethod(Algorithm):
    """The learning rate η is `step`, constant or by the doubling trick: step/√2^m from t = 2^m.

    The multipliers stay in a ball whose `radius` the agents work out where they can.
    """

    z: Tensor

    def begin(self, step: Setting, rates: str, radius: Setting, output: str) -> None:
        problem = self.problem

        def safe() -> float:
            curved = problem.world.largest(problem.loss.lipschitz) or problem.coupling is None
            return 1 / problem.world.largest(problem.stiffness) if curved else 1.0

        self.rate = self.choose("step", step, auto=safe, theory=lambda: 1.0)
        self._doubling = choice("algo.rates", rates, ["doubling", "constant"]) == "doubling"
        self.radius = (
            multiplier_bound(problem, self.topology)
            if radius == "auto"
            else positive("algo.radius", radius)
        )
        if math.isfinite(self.radius):
            self.settings["radius"] = self.radius
        problem.project(self.x)
        self.z = self.project_dual(
            self.x.new_zeros(len(self.x), problem.coupling.dim if problem.coupling else 0)
        )
        self.choose_output(output)
        self.z_average = self.z.clone()

    @property
    def eta(self) -> float:
        epoch = (self.iteration + 1).bit_length() - 1
        return self.rate / math.sqrt(2**epoch) if self._doubling else self.rate

    @property
    def multipliers(self) -> tuple[None, Tensor]:
        return None, self.z_average if self.reports_average else self.z

    def project_dual(self, z: Tensor) -> Tensor:
        if self.problem.coupling is not None:
            self.problem.coupling.project(z)
        if math.isfinite(self.radius):
            z *= (self.radius / z.norm(dim=1, keepdim=True)).nan_to_num_(1).clamp_(max=1)
        return z

    def accumulate(self, share: float | None = None) -> None:
        super().accumulate(share)
        self.z_average.lerp_(self.z, 1 / (self.iteration + 1))


class CSPSG(SaddleMethod, name="cspsg"):
    """C-SP-SG (Algorithm 1), on the general dynamics (12). With φ = f + ρ + ψ and L = I − W:

        x ← Π(x − σLx − η·∂φ/∂x)
        z ← Π(z − σLz + η·∂φ/∂z)

    L acts on the agreed entries only. The running averages converge at a rate of 1/√t.
    """

    handles = LOCAL | BALANCED | {Trait.HINGE, Trait.PRIVATE, Trait.COUPLED, Trait.SADDLE}

    def setup(
        self, step: Setting = "auto", rates: str = "doubling", sigma: float = 1.0,
        radius: Setting = "auto", output: str = "average",
    ) -> None:  # fmt: skip
        self.sigma = number("algo.sigma", positive("algo.sigma", sigma), 0, 1)
        self.begin(step, rates, radius, output)

    def update(self) -> None:
        problem, coupling, x, z = self.problem, self.problem.coupling, self.x, self.z
        self.accumulate()
        descent, ascent = problem.subgradient(x), z
        if coupling is not None:
            force, ascent = coupling.gradients(x, z)
            descent += force
        agreed = x[:, : problem.shared], z[:, : coupling.shared if coupling else 0]
        if parts := tuple(part for part in agreed if part.shape[1]):
            for part, mixed in zip(
                parts, self.topology.apply(self.topology.rule, parts), strict=True
            ):
                part.lerp_(mixed, self.sigma)
        problem.project(x.sub_(descent, alpha=self.eta))
        self.project_dual(z.add_(ascent, alpha=self.eta))


class CoBaDD(SaddleMethod, name="coba_dd"):
    """Consensus-based dual decomposition, whose answer is the running average of w.

    w ← argmin f(w) + ρ(w) + zᵀg(w) on the agent's set
    z ← Π(W(z + η·g(w)))
    """

    handles = LOCAL | BALANCED | {Trait.PRIVATE, Trait.COUPLED}

    @classmethod
    def lacks(cls, problem: Problem) -> str | None:
        fits = isinstance(problem.coupling, Coupled) and not problem.shared
        return None if fits else "coupled constraints on private variables only"

    def setup(
        self, step: Setting = "auto", rates: str = "doubling", radius: Setting = "auto",
        output: str = "average",
    ) -> None:  # fmt: skip
        self.begin(step, rates, radius, output)

    def update(self) -> None:
        problem, coupling = self.problem, self.problem.coupling
        assert isinstance(coupling, Coupled)

        def gradient(w: Tensor) -> Tensor:
            return problem.gradient(w) + coupling.gradients(w, self.z)[0]

        closed_form = coupling.minimizer(self.z)
        self.x = minimize(gradient, problem.prox, self.x) if closed_form is None else closed_form
        self.accumulate()
        ascended = torch.add(self.z, coupling.constraint(self.x), alpha=self.eta)
        self.z = self.project_dual(self.topology.mix(ascended))
