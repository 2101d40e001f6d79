"""The bounds of the dual-averaging paper hold at `step="theory"`. Its f is the mean of the f_i."""

import math

import networkx as nx
import numpy as np
import pytest
from papers import instances
from papers.instances import AGENTS, GRAPH
from papers.nodes import problem_of
from papers.oracle import optimum
from papers.transcribed.dual_averaging import conjugate_gradient, start
from papers.transcribed.network import weights

import torchdec as td

pytestmark = [
    pytest.mark.parametrize("graph", [GRAPH, nx.wheel_graph(AGENTS)], ids=["sparse", "dense"]),
    pytest.mark.parametrize(
        ("make", "prox"),
        [
            (instances.ball, "euclidean"),
            (instances.simplex, "euclidean"),
            (instances.simplex, "entropy"),
        ],
    ),
]


class Constants:
    """The paper's β, L and d(x*), and the error f(x) − f(x*)."""

    def __init__(self, nodes, graph, prox):
        self.nodes, self.best, self.x0 = nodes, optimum(nodes), start(nodes)[0]
        self.beta = np.linalg.svd(weights(graph), compute_uv=False)[1]
        self.L = max(node.L for node in nodes)
        x = self.best.x[0]
        if prox == "entropy":
            self.d = x @ np.log(x.clip(1e-300) / self.x0)
        else:
            self.d = np.sum((x - self.x0) ** 2) / 2

    def error(self, x):
        return (sum(node.value(x) for node in self.nodes) - self.best.value) / AGENTS

    def rho(self, a):
        """The spectral radius of (17)."""
        beta, aL = self.beta, a * self.L
        return np.abs(np.linalg.eigvals([[beta, beta], [aL * (beta + 1), beta * (aL + 1)]])).max()

    def meets_18(self, a):
        terms = self.beta / (1 - self.beta) ** 2, 1 + 8 / (9 * (1 - self.rho(a) ** 2))
        return self.rho(a) < 1 and 1 / a > 2 * self.L * max(terms)


def build(name, nodes, graph, prox):
    options = {"step": "theory", "gossip": "plain", "restart": "never", "prox": prox}
    algorithm = td.optim.build(name, problem_of(nodes), td.Topology(graph), **options)
    return algorithm, algorithm.settings["step"]


def test_theorem_1(make, prox, graph):
    nodes, n = make(), AGENTS
    known, (dda, a) = Constants(nodes, graph, prox), build("dda", nodes, graph, prox)
    assert known.meets_18(a)
    assert not known.meets_18(1.01 * a)

    L, rho, gradients = known.L, known.rho(a), [node.gradient(known.x0) for node in nodes]
    pi_squared = np.sum((gradients - np.mean(gradients, 0)) ** 2)
    C = known.d + 8 * a * pi_squared / (9 * n * L * (1 - rho**2))
    gamma = 1 / 2 - a * L - 8 * a * L / (9 * (1 - rho**2))
    D = 8 * n * C / (9 * gamma * (1 - rho) ** 2) + 8 * pi_squared / (9 * L**2 * (1 - rho**2))
    y_total, halved = 0, 2 * C / (a * known.error(known.x0))  # when (19) halves the first error
    for t in range(1, max(400, math.ceil(halved)) + 1):
        dda.step()
        y_total += conjugate_gradient(prox, nodes[0], known.x0, -a * dda.sum.mean(0).numpy(), 0)
        assert known.error(y_total / t) <= C / (a * t)  # (19)
        assert ((dda.average.numpy() - y_total / t) ** 2).sum(1).max() <= D / t  # (21)


def test_theorem_2(make, prox, graph):
    nodes, n = make(), AGENTS
    known, (adda, a) = Constants(nodes, graph, prox), build("adda", nodes, graph, prox)
    assert a == pytest.approx(1 / (6 * known.L), rel=1e-12)

    L, beta = known.L, known.beta
    G = math.sqrt(2) if nodes[0].simplex else 2 * nodes[0].radius
    C_p = math.ceil(3 / (1 - beta)) * math.sqrt(n) * G
    C_g = 2 * L * math.ceil(3 / (1 - beta)) * (math.sqrt(n) * G + C_p) / (1 - beta)
    network = 2 * G * (L * C_p + C_g) / math.sqrt(n) + 6 * L * C_p**2 / n
    A = 0
    for t in range(1, 401):
        adda.step()
        A, v = A + a * (t + 1), adda.x.numpy()
        assert known.error(v.mean(0)) <= (known.d + t * network) / A  # (31)
        assert ((v - v.mean(0)) ** 2).sum(1).max() <= 2 * a * C_p / A  # (32)
        assert np.linalg.norm(v - v.mean(0)) <= a * (t + 1) * C_p / A  # Lemma 7
    # The network's term makes (31) so loose that standing still would meet it.
    assert known.error(v.mean(0)) < 1e-3 * known.error(known.x0)
