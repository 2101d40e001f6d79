"""The papers' experiments, and comparisons of finished runs."""

from torchdec.experiments.comparison import Comparison, compare
from torchdec.experiments.curves import Curve, record
from torchdec.experiments.plots import Plot
from torchdec.experiments.presets import PRESETS, run
from torchdec.experiments.report import Report

__all__ = ["PRESETS", "Comparison", "Curve", "Plot", "Report", "compare", "record", "run"]
