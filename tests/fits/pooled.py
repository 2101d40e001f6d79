"""The optimum of a linear problem on pooled data, from CVXPY or scikit-learn."""

import cvxpy as cp
import numpy as np
from sklearn.linear_model import LogisticRegression


def stated(X, standardize):
    deviation = X.std(0)
    return X / np.where(deviation > 1e-12, deviation, 1) if standardize else X


def optimum(name, X, y, standardize=True, fit_intercept=True, **settings):
    """F*, where y is ±1 for a classifier. Clarabel gets columns of one size, to be accurate."""
    X = stated(X, standardize)
    X = X - X.mean(0) if fit_intercept else X
    if name == "logistic" and not settings.get("l1_ratio"):
        return _ridge_logistic(X, y, fit_intercept, settings.get("C", 1.0))
    size = np.maximum(np.sqrt(np.square(X).mean(0)), 1.0 if name in ("svm", "logistic") else 1e-9)
    v = cp.Variable(X.shape[1])
    w, scores = v / size, X / size @ v + (cp.Variable() if fit_intercept else 0)
    ratio = settings.get("l1_ratio", 1.0 if name == "lasso" else 0.0)
    penalty = ratio * cp.norm1(w) + (1 - ratio) * cp.sum_squares(w) / 2
    if name in ("svm", "logistic"):
        margins = cp.multiply(y, scores)
        losses = cp.pos(1 - margins) if name == "svm" else cp.logistic(-margins)
        objective = penalty + settings.get("C", 1.0) * cp.sum(losses)
    else:
        objective = cp.sum_squares(y - scores) / (2 * len(y)) + settings.get("alpha", 0) * penalty
    ball = [cp.norm1(w) <= settings["radius"]] if "radius" in settings else []
    tolerances = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    return cp.Problem(cp.Minimize(objective), ball).solve(cp.CLARABEL, **tolerances)


def _ridge_logistic(X, y, fit_intercept, C):
    """By Newton's method, which raw columns trouble less than they do a conic solver."""
    model = LogisticRegression(
        C=C, fit_intercept=fit_intercept, solver="newton-cholesky", tol=1e-11
    )
    w = model.fit(X, y).coef_[0]
    return w @ w / 2 + C * np.logaddexp(0, -y * model.decision_function(X)).sum()
