"""The saddle-point paper. Each function yields x, z and their running averages."""

import math

import numpy as np
from papers.instances import spending
from papers.transcribed.network import matrices, mix, zeros
from papers.transcribed.primal_dual import onto_ball


def rate(t, step, rates):
    """The doubling trick of Assumption IV.5, or a constant."""
    return step / math.sqrt(2 ** math.floor(math.log2(t))) if rates == "doubling" else step


def dynamics(nodes, graphs, partials, project, dim, agreed, step, rates, sigma):
    """(12), with Algorithm 1's averages. The first `agreed` of z's `dim` entries are averaged.

    `partials(i, x, z)` gives the gradients of agent i's coupling term, and `project` z's set.
    """
    x, z, shared = np.array(zeros(nodes)), np.zeros((len(nodes), dim)), nodes[0].shared
    x_av = z_av = 0
    for t, W in enumerate(matrices(graphs), 1):
        x_av, z_av = (t - 1) / t * x_av + x / t, (t - 1) / t * z_av + z / t
        eta, x_hat, z_hat = rate(t, step, rates), x.copy(), z.copy()
        for i, node in enumerate(nodes):
            for j, a_ij in enumerate(W[i]):
                x_hat[i, :shared] += sigma * a_ij * (x[j] - x[i])[:shared]
                z_hat[i, :agreed] += sigma * a_ij * (z[j] - z[i])[:agreed]
            in_x, in_z = partials(i, x[i], z[i])
            x_hat[i] = node.project(x_hat[i] - eta * (node.subgradient(x[i]) + in_x))
            z_hat[i] = project(z_hat[i] + eta * in_z)
        x, z = x_hat, z_hat
        yield x, z, x_av, z_av


def cspsg(nodes, graphs, budgets, radius, step, rates, sigma=1.0):
    """(35)."""

    def partials(i, x, z):
        return (x - budgets[i][0]).T @ z, spending(x, *budgets[i])

    def project(z):
        return onto_ball(np.maximum(z, 0), radius)

    m = len(budgets[0][0])
    return dynamics(nodes, graphs, partials, project, m, m, step, rates, sigma)


def coba_dd(nodes, graphs, budgets, radius, step, rates):
    z, w_av, z_av = np.zeros((len(nodes), len(budgets[0][0]))), 0, 0
    for t, W in enumerate(matrices(graphs), 1):
        # zᵀg(w) is a quadratic of curvature Σ z.
        w = np.array([n.argmin(z[i] @ budgets[i][0], z[i].sum()) for i, n in enumerate(nodes)])
        w_av, z_av = w_av + (w - w_av) / t, z_av + (z - z_av) / t
        g = np.array([spending(w[i], *budget) for i, budget in enumerate(budgets)])
        mixed = mix(W, z + rate(t, step, rates) * g)
        z = np.array([onto_ball(np.maximum(z_i, 0), radius) for z_i in mixed])
        yield w, z, w_av, z_av
