import math

import torch
from torch import Tensor

from torchdec.network.edges import Edges
from torchdec.optim.algorithm import Setting
from torchdec.optim.splitting.factors import Factors
from torchdec.optim.splitting.restarted import Restarted, balanced
from torchdec.optim.traits import PROXIMAL, Trait
from torchdec.problems.linear import LinearProblem
from torchdec.problems.problem import Problem

K = dict(edge=1.0, own=1.0, row=1.0, relax=2.0, mode="block")


class ADMM(Restarted, name="admm"):
    handles = PROXIMAL | {Trait.HINGE, Trait.CHANGING, Trait.SLEEP, Trait.LOSSY}
    step_options = ()

    @classmethod
    def lacks(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, LinearProblem) else "a linear model"

    def setup(self, rho: Setting = "auto", restart: Setting = "auto") -> None:
        problem, topology = self.problem, self.topology
        assert isinstance(problem, LinearProblem)
        self._loss = loss = problem.rows
        design, total = loss.design, problem.world.total
        self._edges, self._factors = Edges(topology, self.x.device), Factors(design)
        self._degrees = topology.degrees.to(self.x)[:, None]
        curvature = loss.factor * (1.0 if loss.quadratic else 0.1)
        typical = curvature * float(total(self._factors.values.sum(1))) / problem.agents / design.width
        scale = self.choose("rho", rho, auto=lambda: typical or 1.0)
        degree = max(len(topology.graph) / problem.agents, 1)
        low, high = topology.laplacian_spectrum
        self.rho_edge = K["edge"] * scale / math.sqrt(low * degree)
        self.rho_own, self.rho_row = K["own"] * scale, curvature * (1 if loss.quadratic else K["row"])
        self._start = self.rho_edge, self.rho_own, self.rho_row
        self.ends, self.own = self._edges.spread(self.x), self.zeros()
        self.point = ["ends", "own"]
        if loss.quadratic:
            self._fit = loss.factor * design.pullback(loss.targets)
        else:
            self.scores, self.theta = torch.zeros_like(loss.targets), torch.zeros_like(loss.targets)
            self.point.append("scores")
        self.v_anchor = self.zeros()
        self.relaxation = K["relax"]
        self._set_weights()
        self.begin(restart)
        self.dual_anchor = [getattr(self, n).clone() for n in self.point]

    def _solve(self) -> Tensor:
        loss = self._loss
        fit = self._fit if loss.quadratic else loss.design.pullback(self.scores).mul_(self.rho_row)
        b = self._edges.collect(self.ends).mul_(self.rho_edge).add_(self.own, alpha=self.rho_own).add_(fit)
        return self._factors.solve(b, self.damping, self.shift)

    def operator(self) -> list[Tensor]:
        loss, v = self._loss, self._solve()
        received, arrived = self._edges.swap(torch.lerp(self.ends, self._edges.spread(v), 2.0))
        ends = torch.lerp(self.ends, received, 0.5)
        if arrived is not None:
            ends = torch.where(arrived, ends, self.ends)
        self.x = self.problem.prox(torch.lerp(self.own, v, 2.0), 1 / self.rho_own)
        new = [ends, self.own + self.x - v]
        if not loss.quadratic:
            scores = loss.design.scores(v)
            reflected = torch.lerp(self.scores, scores, 2.0)
            fitted = loss.row.prox(reflected, loss.targets, loss.factor / self.rho_row)
            self.theta = (reflected - fitted).mul_(self.rho_row)
            new.append(fitted.sub_(scores).add_(self.scores))
        return new

    def squared_norm(self, parts):
        weights = self.rho_edge, self.rho_own, self.rho_row
        return sum(w * p.square().sum() for w, p in zip(weights, parts))

    def _copies(self, v):
        return [self._edges.spread(v), v] + ([] if self._loss.quadratic else [self._loss.design.scores(v)])

    def rebalance(self) -> None:
        v = self._solve()
        weights = [self.rho_edge, self.rho_own, self.rho_row]
        copies = self._copies(v)
        duals = [w * (getattr(self, n) - c) for w, n, c in zip(weights, self.point, copies)]
        dm = [float((a - b).norm()) for a, b in zip(duals, self.dual_anchor)]
        pm = [float(c.norm()) for c in self._copies(v - self.v_anchor)]
        self.dual_anchor, self.v_anchor = duals, v
        if K["mode"] == "block":
            for i in range(len(dm)):
                weights[i] = balanced(weights[i], dm[i], pm[i], self._start[i])
        elif K["mode"] == "joint":
            D = math.sqrt(sum(d * d / w for d, w in zip(dm, weights))); P = math.sqrt(sum(p * p * w for p, w in zip(pm, weights)))
            f = balanced(1.0, D, P, 1.0)
            for i in range(len(dm)):
                weights[i] *= f
        self.rho_edge, self.rho_own, self.rho_row = weights
        for w, n, c, d in zip(weights, self.point, copies, duals):
            setattr(self, n, c + d / w)
        self._set_weights()

    def _set_weights(self) -> None:
        self.shift = self.rho_edge * self._degrees + self.rho_own
        self.damping = self._factors.damping(self.rho_row, self.shift)
