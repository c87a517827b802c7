"""Fitting a detector's segment options to a user's labels."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector
from torchepd.evaluation.comparison import Comparison, compare
from torchepd.evaluation.search import GRID, Decided, Search, decide
from torchepd.evaluation.trials import File, Trial, read_trials
from torchepd.inference.blocks import has_own_segments
from torchepd.inference.configure import configured, with_options
from torchepd.io.labels.manifests import Entry
from torchepd.metrics import Scores

FOLDS = 10


class Tuning(NamedTuple):
    """What `tune` found.

    Attributes:
        detector: a copy of the detector: with the options `best` if `adopted`, else with its own.
        best: the options that suit all the recordings best, as keywords of `torchepd.detect`.
        adopted: whether the whole of the gain's interval lies above zero.
        comparison: "after" scores each recording with the options that were best on others.
    """

    detector: Detector
    best: dict[str, float]
    adopted: bool
    comparison: Comparison


def tune(
    recordings: File | Iterable[Trial | Entry],
    *,
    detector: File | Detector = DEFAULT,
    miss_cost: float = 1.0,
    collar: float = 0.0,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    pad_end: float | None = None,
    speech_label: str | Sequence[str] | None = None,
    on_error: Callable[[str], None] | None = None,
) -> Tuning:
    """Search for the segment options that fit the labels, and cross-validate the gain.

    The detector hears each recording once. `torchepd.checkpoints.save` stores the result.

    Args:
        recordings, collar, speech_label, on_error: as for `evaluate`.
        detector: a name, a checkpoint, or a loaded detector, which is left as it is.
        miss_cost: how many times worse a second of lost speech is than a second of kept noise.
        threshold, min_speech, min_silence, pad, pad_end: each that is given is not searched.

    Example:
        >>> import soundfile
        >>> from torchepd.evaluation import Trial, tune
        >>> audio, rate = soundfile.read("examples/sample.wav", dtype="float32")
        >>> turn = [(0.95, 7.4)]  # this labeller marks no pauses
        >>> tuning = tune([Trial(name, audio, rate, turn) for name in "abc"], pad=0.03)
        >>> tuning.adopted, tuning.detector.min_silence > 0.7
        (True, True)
    """
    if not 0 < miss_cost < math.inf:
        raise ValueError(f"miss_cost must be above 0, not {miss_cost}")
    before, after = Scores(collar=collar), Scores(collar=collar)
    given = {"threshold": threshold, "min_speech": min_speech, "min_silence": min_silence}
    given |= {"pad": pad, "pad_end": pad if pad_end is None else pad_end}
    model = configured(detector, **given | {"pad_end": pad_end})
    if has_own_segments(model):
        raise ValueError(f"{type(model).__name__} makes its segments by rules of its own")
    own = searched_options(model)
    grid = {
        name: sorted({own[name], *(GRID[name] if given[name] is None else ())}) for name in GRID
    }

    decided: list[Decided] = []
    for trial in read_trials(recordings, speech_label, on_error):
        try:
            decided.append(decide(model, trial, grid["threshold"]))
        except ValueError as error:
            raise ValueError(f"{trial.id}: {error}") from error
    if not any(len(recording.segments) for recording in decided):
        raise ValueError("there is no labelled speech to tune on")
    decided.sort(key=lambda recording: recording.id)  # so that their order does not matter

    search, folds = Search(model, decided, grid, miss_cost, collar), np.arange(len(decided)) % FOLDS
    for fold in np.unique(folds):
        for scores, options in ((before, own), (after, search.best(own, folds != fold))):
            rows, spans = search.segments(options)
            for place in np.flatnonzero(folds == fold):
                name, segments, duration, *_ = decided[place]
                scores.add(segments, spans[rows == place], duration, id=name)
    best, comparison = search.best(own, folds >= 0), compare(before, after, miss_cost)
    if adopted := comparison.interval[0] > 0 and best != own:
        model = with_options(model, **best)
    return Tuning(model, best, adopted, comparison)


def searched_options(detector: Detector) -> dict[str, float]:
    """A detector's values of the options that `tune` searches."""
    values = {name: getattr(detector, name) for name in GRID}
    return {name: detector.pad if value is None else value for name, value in values.items()}
