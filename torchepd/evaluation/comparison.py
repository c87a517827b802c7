"""Whether a change helped: two systems' scores on the same recordings."""

import math
from typing import NamedTuple

import numpy as np

from torchepd.evaluation import report
from torchepd.metrics import Scores


class Comparison(NamedTuple):
    """The scores of the same recordings `before` and `after` a change.

    Attributes:
        miss_cost: the seconds of false alarm that a second of missed speech counts as.
        gain: by how much the error fell. That is missed and false time, over all time.
        interval: where the gain on such recordings lies, with 95% confidence. For one recording
            it is endless.
    """

    before: Scores
    after: Scores
    miss_cost: float
    gain: float
    interval: tuple[float, float]


def compare(before: Scores, after: Scores, miss_cost: float = 1.0) -> Comparison:
    """Student's interval for a ratio of sums, with the recordings as the independent draws."""
    seconds = np.array([row["seconds"] for row in before.per_recording()])
    gains = _errors(before, miss_cost) - _errors(after, miss_cost)
    count, total = len(seconds), float(seconds.sum()) or math.inf
    gain, margin = float(gains.sum()) / total, math.inf
    if count > 1:
        spread = math.sqrt(count) * float((gains - gain * seconds).std(ddof=1)) / total
        draws = np.random.default_rng(0).standard_t(count - 1, 200_000)  # SciPy is optional
        margin = spread * float(np.quantile(abs(draws), 0.95))
    return Comparison(before, after, miss_cost, gain, (gain - margin, gain + margin))


def describe(comparison: Comparison) -> str:
    """A table of before and after, and a sentence on the gain."""
    before, after, miss_cost, gain, (low, high) = comparison
    rows = []
    for name, scores in (("before", before), ("after", after)):
        summary = scores.summary()
        error = float(_errors(scores, miss_cost).sum()) / (summary["seconds"] or math.nan)
        rates = error, summary["miss_rate"], summary["false_alarm_rate"]
        rows.append([name, *map(report.percent, rates), *report.segment_cells(summary)])
    error_name = "Error" if miss_cost == 1 else f"Error (misses x {miss_cost:g})"
    head = ["", *(f"{name}, %" for name in (error_name, "Miss", "False alarm")), "Lost", "Invented"]
    interval = f"95% interval: {100 * low:+.2f} to {100 * high:+.2f}"
    if math.isinf(low):
        interval = "one recording gives no interval"
    return f"{report.markdown(head, rows)}\n\nGain: {100 * gain:+.2f} points ({interval})."


def _errors(scores: Scores, miss_cost: float) -> np.ndarray:
    rows = scores.per_recording()
    return np.array([miss_cost * row["missed"] + row["false_alarm"] for row in rows])
