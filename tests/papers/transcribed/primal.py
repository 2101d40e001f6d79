"""The primal baselines. Each function yields the agents' iterates 1, 2, …"""

import numpy as np
from papers.transcribed.network import matrices, mix, weights, zeros


def gradients(nodes, x):
    return np.array([node.gradient(x[i]) for i, node in enumerate(nodes)])


def proxes(nodes, points, step):
    return np.array([node.prox(points[i], step) for i, node in enumerate(nodes)])


def gradient_tracking(nodes, graphs, step):
    """(14) of the dual-averaging paper, with a step against s."""
    x = zeros(nodes)
    s = gradients(nodes, x)
    for P in matrices(graphs):
        previous, x = x, mix(P, x - step * s)
        s = mix(P, s) + gradients(nodes, x) - gradients(nodes, previous)
        yield x


def push_diging(nodes, graphs, step):
    x = u = zeros(nodes)
    v, y = np.ones(len(nodes)), gradients(nodes, x)
    for C in matrices(graphs):
        u, v = mix(C, u - step * y), mix(C, v)
        previous, x = x, [u_i / v_i for u_i, v_i in zip(u, v, strict=True)]
        y = mix(C, y) + gradients(nodes, x) - gradients(nodes, previous)
        yield x


def pg_extra(nodes, graphs, step):
    """(15) of the dual-averaging paper."""
    P, x = weights(*graphs), zeros(nodes)
    P_tilde = (P + np.eye(len(P))) / 2
    hat = mix(P, x) - step * gradients(nodes, x)
    while True:
        previous, x = x, proxes(nodes, hat, step)
        yield x
        change = gradients(nodes, x) - gradients(nodes, previous)
        hat = mix(P, x) + hat - mix(P_tilde, previous) - step * change


def nids(nodes, graphs, step):
    x, P_tilde = zeros(nodes), (weights(*graphs) + np.eye(len(nodes))) / 2
    z = x - step * gradients(nodes, x)
    while True:
        previous, x = x, proxes(nodes, z, step)
        yield x
        change = gradients(nodes, x) - gradients(nodes, previous)
        z = z - x + mix(P_tilde, 2 * x - previous - step * change)


def apm(nodes, graphs, step):
    """(33) of the dual-averaging paper, with L = 1/step."""
    P, L = weights(*graphs), 1 / step
    beta = L / np.sqrt(1 - np.linalg.eigvalsh(P)[-2])
    x = previous = np.array(zeros(nodes))
    theta = theta_before = 1.0
    while True:
        y = x + theta * (1 - theta_before) / theta_before * (x - previous)
        s = gradients(nodes, y) + beta / theta * (y - mix(P, y))
        previous, x = x, proxes(nodes, y - s / (L + beta / theta), 1 / (L + beta / theta))
        yield x
        theta_before, theta = theta, theta / (1 + theta)


def dgd(nodes, graphs, step):
    x = zeros(nodes)
    for P in matrices(graphs):
        x = proxes(nodes, mix(P, x) - step * gradients(nodes, x), step)
        yield x


def dsgd(nodes, graphs, step, local_steps):
    """Local gradient steps on n·f_i, then one round."""
    x = np.array(zeros(nodes))
    for P in matrices(graphs):
        for _ in range(local_steps):
            x = x - step * len(nodes) * gradients(nodes, x)
        x = np.array(mix(P, x))
        yield x


def projected_subgradient(nodes, graphs, step):
    x = zeros(nodes)
    for k, P in enumerate(matrices(graphs), 1):
        v = mix(P, x)
        x = [node.project(v[i] - step / k * node.subgradient(v[i])) for i, node in enumerate(nodes)]
        yield x


def proximal_minimization(nodes, graphs, step):
    x = zeros(nodes)
    for k, P in enumerate(matrices(graphs), 1):
        v = mix(P, x)
        x = [node.argmin(v[i] * k / step, k / step) for i, node in enumerate(nodes)]
        yield x
