"""Scores on the rows that the agents hold out, from sums over processes."""

import numpy as np
import torch
from torch import Tensor

from torchdec.data.shards import Shards
from torchdec.problems.problem import Problem

AUC_BINS = 2**16


def held_out_scores(problem: Problem, x: Tensor) -> dict[str, float]:
    """R² and RMSE, or accuracy and AUC, of the model with parameters x, if rows are held out."""
    test = problem.data and problem.data.test
    if test is None:
        return {}
    with torch.no_grad():
        return score(problem.forward(x, test.X).double().cpu().numpy(), test)


def score(outputs: np.ndarray, test: Shards) -> dict[str, float]:
    """`outputs` is [rows, outputs]. The AUC of several classes is the mean of one against rest."""
    y, outputs = test.y, np.nan_to_num(outputs, posinf=1e100, neginf=-1e100).clip(-1e100, 1e100)
    if test.schema.classes is None:
        errors = float(test.total(np.square(y - outputs[:, 0]).sum()))
        spread = float(test.total(np.square(y - test.total(y.sum()) / test.rows).sum()))
        return {
            "r2": 1 - errors / spread if spread else np.nan,
            "rmse": (errors / test.rows) ** 0.5,
        }
    if outputs.shape[1] == 2:
        outputs = outputs[:, 1:] - outputs[:, :1]
    binary = outputs.shape[1] == 1
    predicted = outputs[:, 0] > 0 if binary else outputs.argmax(1)
    areas = [_auc(column, y == k + binary, test) for k, column in enumerate(outputs.T)]
    areas = [area for area in areas if not np.isnan(area)]
    accuracy = float(test.total((predicted == y).sum())) / test.rows
    return {"accuracy": accuracy, "auc": float(np.mean(areas)) if areas else np.nan}


def _auc(values: np.ndarray, positive: np.ndarray, test: Shards) -> float:
    """Exact in one process. Several pool counts in narrow bins, so that no row's score leaves."""
    if test.world.size == 1:
        levels, level = np.unique(values, return_inverse=True)
        bins = len(levels)
    else:
        largest = test.world.largest(torch.tensor(np.abs(values).max(initial=1e-300)))
        level, bins = ((values / largest + 1) / 2 * (AUC_BINS - 1)).astype(int), AUC_BINS
    yes, no = test.total(
        np.stack([np.bincount(level[side], minlength=bins) for side in (positive, ~positive)])
    )
    pairs = float(yes.sum()) * float(no.sum())
    return float(yes @ (no.cumsum() - no / 2)) / pairs if pairs else np.nan
