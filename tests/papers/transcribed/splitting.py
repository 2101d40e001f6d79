"""ADMM and PDHG as their docstrings state them: z ← z + r(T z − z), never restarted."""

import numpy as np
from papers.transcribed.network import mix, weights, zeros
from papers.transcribed.primal_dual import descend, start


def admm(nodes, graphs, rho_own, rho_ends, r):
    """For a quadratic loss."""
    (graph,), own = graphs, zeros(nodes)
    ends = {(i, j): 0 * own[i] for i in graph for j in graph[i]}
    while True:
        v, x = [], []
        for i, node in enumerate(nodes):
            shift = (rho_own + rho_ends * graph.degree[i]) * np.eye(len(node.c))
            pull = rho_own * own[i] + rho_ends * sum(ends[i, j] for j in graph[i])
            v.append(np.linalg.solve(node.H + shift, pull - node.c))
            x.append(node.prox(2 * v[i] - own[i], 1 / rho_own))
            own[i] += r * (x[i] - v[i])
        ends = {(i, j): z + r * ((z + 2 * v[j] - ends[j, i]) / 2 - z) for (i, j), z in ends.items()}
        yield x


def pdhg(nodes, graphs, omega, b, r, margin):
    M = np.eye(len(nodes)) - weights(*graphs)
    v, theta, lam, shared = start(nodes)
    widest = max(np.linalg.norm(node.A, 2) for node in nodes if node.cones)
    while True:
        x, ahead = [], []
        for i, node in enumerate(nodes):
            norm = np.linalg.norm(node.A, 2) if node.cones else widest
            tau = 1 / (node.L + omega * margin * (norm + b * np.linalg.norm(M, 2)))
            x.append(descend(node, v[i], tau, theta[i], lam[i]))
            ahead.append(2 * x[i] - v[i])
            new = node.polar(theta[i] + omega / norm * (node.A @ ahead[i] - node.b))
            v[i], theta[i] = v[i] + r * (x[i] - v[i]), theta[i] + r * (new - theta[i])
        lam += r * omega * b * np.array(mix(M, [point[shared] for point in ahead]))
        yield x
