"""Generators meet a shared demand at the least cost, and none reveals its own cost.

Agent i makes p_i in [0, capacity_i] at a cost of a_i p_i²/2 + b_i p_i. The multiplier of the
coupled constraint Σ (demand_i − p_i) ≤ 0 is the price on which the agents agree.
"""

import numpy as np

import torchdec as td

random = np.random.default_rng(0)
a, b, capacity, demand = random.uniform([1, 0, 1, 0.5], [2, 1, 2, 1.5], (6, 4)).T[:, :, None]

problem = td.Problem(
    td.Quadratic(a[:, None], b),
    private=1,
    private_domain=td.Box(0, capacity),
    coupling=td.Coupled(lambda p, own_demand: own_demand - p, list(demand), slater=capacity),
)
result = td.solve(problem, td.Topology(td.graphs.cycle(6)), "cspsg", output="last", tol=1e-3)

print(f"{result.status}: the cost is {result.objective:.3f} at a price of {result.z.mean():.3f}")
print(f"Supply {result.x.sum():.3f}, demand {demand.sum():.3f}.")
