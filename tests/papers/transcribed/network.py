"""What an agent can learn from its neighbours in one round."""

from itertools import cycle, islice

import numpy as np


def weights(graph):
    """Metropolis weights or, on a directed graph, an even split over each sender's arcs."""
    P = np.zeros((len(graph), len(graph)))
    for i in graph:
        if graph.is_directed():
            P[[i, *graph.successors(i)], i] = 1 / (graph.out_degree[i] + 1)
        else:
            for j in graph[i]:
                P[i, j] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
            P[i, i] = 1 - P[i].sum()
    return P


def matrices(graphs):
    """The weights of round 0, 1, …"""
    return cycle(map(weights, graphs))


def mix(P, values):
    return [sum(p * value for p, value in zip(row, values, strict=True)) for row in P]


def differences(graph, i, values):
    return sum(values[i] - values[j] for j in graph[i])


def push_sum(rounds, q, values):
    """Each agent's estimate of the mean after the next q `rounds`."""
    mass = np.ones(len(values))
    for P in islice(rounds, q):
        values, mass = mix(P, values), mix(P, mass)
    return [value / own for value, own in zip(values, mass, strict=True)]


def zeros(nodes):
    return [np.zeros(len(node.c)) for node in nodes]
