"""From the command line, the papers' methods and problems converge with nothing tuned."""

import cvxpy as cp
import numpy as np
import pytest
from papers import oracle
from papers.nodes import Node
from sklearn.datasets import load_svmlight_file

import torchdec as td


def converged(outcome):
    assert (outcome.code, outcome.summary["status"]) == (0, "converged")
    return outcome.summary


def lasso(X, y):
    """The objective at the default α, and its variable."""
    w, alpha = cp.Variable(X.shape[1]), np.abs(X.T @ y).max() / len(y) / 100
    return cp.sum_squares(X @ w - y) / (2 * len(y)) + alpha * cp.norm1(w), w


def test_dpda_s_on_heart_scale(cli, public):
    path = public / "heart_scale"
    summary = converged(
        cli("problem=svm", "algo=dpda_s", "data=file", f"data.path={path}", "trainer.tol=1e-4")
    )
    X, y = load_svmlight_file(path)
    X, w, b = X.toarray() / X.toarray().std(0), cp.Variable(X.shape[1]), cp.Variable()
    best = oracle.minimum(cp.sum_squares(w) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, X @ w + b))))
    assert summary["objective"] == pytest.approx(best, rel=1e-4)
    assert summary["iterations"] < 5000


@pytest.mark.parametrize(
    ("method", "tol"),
    [("algo=dpda_tv graph=directed_cycle links=sampled", 1e-4), ("algo=rfdgm links=cyclic", 1e-3)],
)
def test_winequality(cli, public, method, tol):
    path = public / "winequality-red.csv"
    summary = converged(
        cli(*method.split(), "data=file", f"data.path={path}", f"trainer.tol={tol}")
    )
    table = np.loadtxt(path, delimiter=";", skiprows=1)
    table -= table.mean(0)
    objective, _ = lasso(table[:, :-1] / table[:, :-1].std(0), table[:, -1])
    assert summary["objective"] == pytest.approx(oracle.minimum(objective), rel=tol)
    assert summary["iterations"] < 2000


@pytest.mark.parametrize("algo", ["auto", "rfdgm"])
def test_box_qp(cli, algo):
    outcome = cli("problem=box_qp", f"algo={algo}")
    problem = td.box_qp(len(outcome.x))
    parts = problem.loss.hessians, problem.loss.linear, problem.domain.lower, problem.domain.upper
    nodes = [
        Node(H, c, 1 / problem.agents, lower, upper)
        for H, c, lower, upper in zip(*(part.numpy() for part in parts), strict=True)
    ]
    best = oracle.optimum(nodes)
    assert converged(outcome)["objective"] == pytest.approx(best.value, rel=1e-5)
    np.testing.assert_allclose(outcome.x, best.x, rtol=0, atol=1e-4)


def test_wireless(cli):
    outcome = cli("problem=wireless")
    best, _ = oracle.wireless(td.wireless(len(outcome.x)))
    assert converged(outcome)["objective"] == pytest.approx(best.value, rel=1e-5)


@pytest.mark.parametrize("algo", ["auto", "dpda"])
def test_isotonic_lasso(cli, algo):
    outcome = cli("problem=isotonic_lasso", f"algo={algo}")
    data = td.generators.isotonic(len(outcome.x))
    objective, w = lasso(data.X, data.y)
    best = oracle.minimum(objective, [cp.diff(w) >= 0])
    assert converged(outcome)["objective"] == pytest.approx(best, rel=1e-5)
