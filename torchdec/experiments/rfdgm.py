"""The RFDGM paper's example (31): quadratics with an ℓ1 term, on boxes that differ by agent."""

from functools import partial

from torchdec.experiments.curves import record
from torchdec.experiments.plots import Plot
from torchdec.experiments.reference import Optimum, cvxpy, minimize
from torchdec.experiments.report import Report
from torchdec.network import graphs, links
from torchdec.network.topology import Topology
from torchdec.optim import DPDAD, RFDGM, Algorithm, ProjectedSubgradient, ProximalMinimization
from torchdec.problems.losses import Quadratic
from torchdec.problems.problem import Problem
from torchdec.problems.sets import Box
from torchdec.problems.synthetic import box_qp

ERRORS = {"objective_error": "$|F(x) - F^*|$", "consensus_error": "consensus error"}
GAMMA, KAPPA = 0.1, 1e-4
# For each B, the c of the steps c/k and DPDA-D's γ. The paper tunes these and does not print them.
# Ours are the best on a coarse grid, by the worst objective error of the last 2,500 iterations.
TUNED = {5: (0.3, 100.0), 20: (0.1, 1000.0)}


def rfdgm_box_qp(seed: int, iterations: int = 5000, agents: int = 50) -> Report:
    """RFDGM against three methods, on a random graph whose edges take turns in B subsets."""
    problem, graph = box_qp(agents, seed=seed), graphs.erdos_renyi(agents, seed=seed)
    optimum = box_optimum(problem).value
    run = partial(record, errors=partial(_errors, optimum), iterations=iterations)
    plots = {}
    for B, (c, gamma) in TUNED.items():
        pair = problem, Topology(graph, links=links.Cyclic(B, seed))
        printed = RFDGM(*pair, step=0.99, gamma=GAMMA, kappa=KAPPA, restart="never")
        curves = [
            run(printed, name="RFDGM"),
            run(RFDGM(*pair), name="RFDGM", variant="torchdec's defaults"),
            run(DPDAD(*pair, gamma=gamma, c=0.01, rounds="log_squared"), name="DPDA-D"),
            run(ProjectedSubgradient(*pair, step=c), name="projected subgradient"),
            run(ProximalMinimization(*pair, step=c), name="proximal minimization"),
        ]
        plots[f"B{B}"] = Plot(f"Box-constrained QP, {agents} agents, B = {B}", curves, ERRORS)
    biased = problem.objective(box_optimum(problem, GAMMA).x)
    return Report(plots, {"optimum": optimum, "bias of gamma": biased - optimum})


def box_optimum(problem: Problem, gamma: float = 0.0) -> Optimum:
    """Of a `box_qp`, with γ‖x‖²/2 added for each agent."""
    cp, loss, box = cvxpy(), problem.loss, problem.domain
    assert isinstance(loss, Quadratic)
    assert isinstance(box, Box)
    x = cp.Variable(loss.dim)
    smooth = cp.quad_form(x, loss.hessians.sum(0).numpy()) / 2 + loss.linear.sum(0).numpy() @ x
    objective = smooth + cp.norm1(x) + problem.agents * gamma * cp.sum_squares(x) / 2
    return minimize(x, objective, [x >= box.lower.amax(0).numpy(), x <= box.upper.amin(0).numpy()])


def _errors(optimum: float, algorithm: Algorithm) -> dict[str, float]:
    x = algorithm.x
    return {
        "objective_error": abs(float(algorithm.problem.value(x).sum()) - optimum),
        "consensus_error": float((x - x.mean(0)).norm(dim=1).mean()),
    }
