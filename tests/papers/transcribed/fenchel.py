"""The RFDGM paper. Each function yields the agents' iterates 1, 2, …"""

from itertools import cycle

from papers.transcribed.network import zeros


def rfdgm(nodes, graphs, step, gamma, kappa, weights="metropolis"):
    """Algorithm 1, with the weights (30) or the Laplacian's."""
    c, w = [1 / (gamma + node.mu) + kappa for node in nodes], zeros(nodes)
    x = [node.argmin(w[i], gamma) for i, node in enumerate(nodes)]
    for graph in cycle(graphs):
        sent = [x_i + kappa * w_i for x_i, w_i in zip(x, w, strict=True)]
        for i, node in enumerate(nodes):
            for j in graph[i]:
                load = max(graph.degree[i] * c[i], graph.degree[j] * c[j])
                w[i] -= step * (1 / load if weights == "metropolis" else 1) * (sent[i] - sent[j])
            x[i] = node.argmin(w[i], gamma)
        yield x


def fdgm(nodes, graphs, step, weights="metropolis"):
    return rfdgm(nodes, graphs, step, 0, 0, weights)
