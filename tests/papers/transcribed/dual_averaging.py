"""The dual-averaging paper. Each function yields the agents' iterates 1, 2, …"""

from itertools import count

import numpy as np
from papers.transcribed.network import matrices, mix, weights, zeros


def start(nodes):
    return [node.project(zero) for node, zero in zip(nodes, zeros(nodes), strict=True)]


def conjugate_gradient(prox, node, x0, g, weight):
    """∇d*(g) for d centred on x0, with `weight` times the penalty added to d."""
    if prox == "entropy":
        return x0 * np.exp(g) / (x0 @ np.exp(g))
    return node.prox(x0 + g, weight)


def dda(nodes, graphs, step, prox="euclidean"):
    """Algorithm 1."""
    P, x0, a = weights(*graphs), start(nodes), step
    x, z, s = list(x0), zeros(nodes), [node.gradient(x0[0]) for node in nodes]
    for t in count(1):
        z, s = mix(P, np.add(z, s)), mix(P, s)
        for i, node in enumerate(nodes):
            previous, x[i] = x[i], conjugate_gradient(prox, node, x0[i], -a * z[i], a * t)
            s[i] += node.gradient(x[i]) - node.gradient(previous)
        yield x


def adda(nodes, graphs, step, prox="euclidean"):
    """Algorithm 2."""
    P, x0, A = weights(*graphs), start(nodes), 2 * step
    u, q = list(x0), [node.gradient(x0[0]) for node in nodes]
    total = [A * q_i for q_i in q]
    w = [conjugate_gradient(prox, node, x0[i], -total[i], A) for i, node in enumerate(nodes)]
    v = list(w)
    for t in count(2):
        yield v
        a_t = step * (t + 1)
        A_before, A, mixed, q = A, A + a_t, mix(P, v), mix(P, q)
        for i, node in enumerate(nodes):
            previous, u[i] = u[i], A_before / A * mixed[i] + a_t / A * w[i]
            q[i] += node.gradient(u[i]) - node.gradient(previous)
            total[i] += a_t * q[i]
            w[i] = conjugate_gradient(prox, node, x0[i], -total[i], A)
            v[i] = A_before / A * mixed[i] + a_t / A * w[i]


def dda_classic(nodes, graphs, step, prox="euclidean"):
    """(13), with a_t = a/√t."""
    x0 = start(nodes)
    x, z = list(x0), zeros(nodes)
    for t, P in enumerate(matrices(graphs), 1):
        z, a_t = mix(P, z), step / np.sqrt(t)
        for i, node in enumerate(nodes):
            z[i] += node.gradient(x[i])
            x[i] = conjugate_gradient(prox, node, x0[i], -a_t * z[i], a_t * t)
        yield x


def centralized_da(nodes, graphs, step, prox="euclidean"):
    """(7) and (8)."""
    x = x0 = start(nodes)[0]
    z = 0
    for t in count(1):
        z += np.mean([node.gradient(x) for node in nodes], 0)
        x = conjugate_gradient(prox, nodes[0], x0, -step * z, step * t)
        yield [x] * len(nodes)


def centralized_ada(nodes, graphs, step, prox="euclidean"):
    """(9) and (10)."""
    v = w = x0 = start(nodes)[0]
    A = total = 0
    for t in count(1):
        a_t = step * (t + 1)
        A_before, A = A, A + a_t
        u = A_before / A * v + a_t / A * w
        total += a_t * np.mean([node.gradient(u) for node in nodes], 0)
        w = conjugate_gradient(prox, nodes[0], x0, -total, A)
        v = A_before / A * v + a_t / A * w
        yield [v] * len(nodes)
