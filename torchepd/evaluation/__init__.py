"""Scoring detectors, or any function that finds speech, on labelled recordings; and tuning."""

from torchepd.evaluation.comparison import Comparison
from torchepd.evaluation.loop import Found, Result, evaluate
from torchepd.evaluation.trials import Trial
from torchepd.evaluation.tuning import Tuning, tune

__all__ = ["Comparison", "Found", "Result", "Trial", "Tuning", "evaluate", "tune"]
