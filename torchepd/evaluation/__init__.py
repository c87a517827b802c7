"""Scoring detectors, or any function that finds speech, on labelled recordings."""

from torchepd.evaluation.loop import Found, Result, evaluate
from torchepd.evaluation.trials import Trial

__all__ = ["Found", "Result", "Trial", "evaluate"]
