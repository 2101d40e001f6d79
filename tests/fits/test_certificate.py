"""The gap is a proof: never below the true error, and it closes."""

import numpy as np
import pytest
from pooled import optimum
from scipy import sparse

import torchdec as td

ORACLE = 1e-8  # the relative accuracy of Clarabel's optimum
PROBLEMS = {
    "lasso": {"alpha": 0.05},
    "elastic_net": {"alpha": 0.1, "l1_ratio": 0.4},
    "lasso_ball": {"radius": 0.8},
    "svm": {"C": 2.0},
    "logistic": {"C": 0.5},
    "logistic l1": {"C": 2.0, "l1_ratio": 1.0},
}
SHAPES = ["tall", "wide", "duplicates", "separable", "sparse"]


def draw(shape, labels, random):
    rows, columns = (16, 30) if shape == "wide" else (60, 6)
    X = random.normal(size=(rows, columns)) * np.exp(random.normal(size=columns) / 2) + 0.5
    if shape == "duplicates":
        X[:, 1], X[:, 2], X[:, 3] = X[:, 0], 0, 7
    if shape == "sparse":
        X *= random.random(X.shape) < 0.4
    y = X[:, :2] @ [1, 2] + random.normal(size=rows) * (0 if labels and shape == "separable" else 1)
    return X, np.where(y > np.median(y), 1.0, -1.0) if labels else y


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("key", PROBLEMS)
def test_the_gap_bounds_the_true_error_at_every_iteration(key, shape):
    name, random = key.split()[0], np.random.default_rng(list(f"{key} {shape}".encode()))
    X, y = draw(shape, name in ("svm", "logistic"), random)
    options = PROBLEMS[key] | {"standardize": random.random() < 0.5}
    options["fit_intercept"] = random.random() < 0.7
    best = optimum(name, X, y, **options)
    data = td.split(sparse.csr_array(X) if shape == "sparse" else X, y, 4, "by_label")
    problem, topology = getattr(td, name)(data, **options), td.Topology(td.graphs.path(4))

    whole = td.solve(problem, topology)
    assert whole.status == "converged"
    assert whole.objective == pytest.approx(best, rel=1e-6)
    others = ["dpda_s", "pdhg", "projected_subgradient" if name == "svm" else "adda"]
    early = [td.solve(problem, topology, a, max_iters=40, log_every=1) for a in ["auto", *others]]
    for result in whole, *early:
        for row in result.history:
            assert row.gap >= (row.objective - best) / row.objective - ORACLE, (result.algo, row)
