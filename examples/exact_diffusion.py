"""A new algorithm: `python train.py algo._target_=examples.exact_diffusion.ExactDiffusion`."""

import torchdec as td


class ExactDiffusion(td.Algorithm):
    """Proximal exact diffusion: adapt, correct, combine, and take the prox."""

    handles = {td.Trait.PENALTY, td.Trait.SET}

    def setup(self, step: float | str = "auto") -> None:
        self.a = self.choose("step", step, auto=lambda: 1 / self.problem.lipschitz)
        self.adapted, self.combined = self.zeros(), self.zeros()

    def update(self) -> None:
        previous, self.adapted = self.adapted, self.x - self.a * self.problem.gradient(self.x)
        corrected = self.combined + self.adapted - previous
        self.combined = (corrected + self.topology.mix(corrected)) / 2
        self.x = self.problem.prox(self.combined, self.a)
