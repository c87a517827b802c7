"""Recordings that fine-tuning never hears, and what it gained on them."""

import hashlib
from collections.abc import Sequence

from torchepd.detectors.base import Detector
from torchepd.evaluation import Trial, evaluate
from torchepd.evaluation.comparison import compare, describe
from torchepd.training.recordings import Recording

HOLD_OUT = 0.15


def divide(
    recordings: Sequence[Recording], share: float
) -> tuple[list[Recording], list[Recording]]:
    """Those to learn from, and `share` of the labelled ones: of those with speech, and without.

    The choice goes by their ids alone, so every process and every resumed run makes the same.
    """
    aside: set[int] = set()
    for has_speech in (True, False):
        kind = [r for r in recordings if r.segments is not None and bool(r.segments) == has_speech]
        kind.sort(key=lambda r: hashlib.sha256(r.id.encode(errors="replace")).digest())
        aside.update(map(id, kind[: min(round(share * len(kind)), len(kind) - 1)]))
    return [r for r in recordings if id(r) not in aside], [r for r in recordings if id(r) in aside]


def before_and_after(
    before: Detector, after: Detector, learnt: Sequence[Recording], aside: Sequence[Recording]
) -> str:
    """A report on the recordings `aside` or, for want of any, on the labelled ones of `learnt`."""
    labelled = aside or [recording for recording in learnt if recording.segments is not None]
    if not labelled:
        return "Without labels, there is no score of before and after."
    trials = [Trial(r.id, r.audio, before.sample_rate, r.segments or []) for r in labelled]
    try:
        results = evaluate({"before": before, "after": after}, trials)
    except ValueError as error:  # some methods learn from longer recordings than they can detect in
        return f"There is no score of before and after: {error}"
    comparison = compare(results[0].scores, results[1].scores)
    count = f"{len(trials)} recording{'s' * (len(trials) != 1)}"
    title = (
        f"On {count} set aside:" if aside else f"On {count} that it trained on, which flatters it:"
    )
    verdict = " It has become worse: keep the old detector." * (comparison.interval[1] < 0)
    return f"{title}\n\n{describe(comparison)}{verdict}"
