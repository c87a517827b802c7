"""The HMMseg and DNHMM paper: misplaced endpoints, Tables 1 to 4, wavelets and strings."""

import argparse
import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from recipes.papers import endpoints, hmmseg_models, spoken
from recipes.papers.endpoints import Table, label
from recipes.papers.spoken import Words, share
from torchepd import plots
from torchepd.checkpoints import load
from torchepd.detectors import AS_PUBLISHED
from torchepd.detectors.base import Detector
from torchepd.detectors.ezc import EZC
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.io.atomic import replacing
from torchepd.recognition.base import detected_spans
from torchepd.recognition.whole_word import WholeWord
from torchepd.training.data import RecordingData

RATE = 16000
SNRS = (35, 15, 10, 5)
SHIFTS = [step / 20 for step in range(-5, 6)]  # seconds
METHODS = ("ezc", "dnezc", "hmmseg", "dnhmm")
LABELS, WHOLE = "labels", "none"
PAPER_CLEAN = {"manual": 97.5, "EZC": 86.9, "HMMseg": 96.9}
PAPER_NOISY = {
    "manual": (97.5, 93.8, 88.5, 80.2),
    "DNEZC": (86.9, 77.1, 70.8, 60.8),
    "DNHMM": (96.9, 92.7, 87.1, 78.3),
}

Cutter = Callable[[Tensor, Tensor, Tensor], Tensor]  # waveforms, lengths and labels to spans


class Outcome(NamedTuple):
    """Bool: each word's recognition, and whether each of its two ends lies within 50 ms."""

    right: Tensor
    exact: Tensor


def outcomes(
    recogniser: WholeWord, words: Words, trials: Sequence[Trial], cutters: Mapping[str, Cutter]
) -> dict[str, Outcome]:
    """What comes of the words once each of `cutters` has said where they are."""
    heard: dict[str, list[str | None]] = defaultdict(list)
    exact = defaultdict(list)
    for waveforms, lengths, labels in endpoints.batches(trials):
        densities = recogniser.log_densities(waveforms, lengths)
        for name, cut in cutters.items():
            spans = cut(waveforms, lengths, labels)
            scores = recogniser.decode(densities, recogniser.frame_spans(spans, lengths))
            heard[name] += recogniser.best_words(recogniser.by_word(scores))
            exact[name].append((spans - labels).abs() <= RATE // 20)
    return {name: Outcome(words.right(heard[name]), torch.cat(exact[name])) for name in cutters}


def all_detectors() -> dict[str, Detector]:
    """The rows of Tables 3 and 4."""
    one_word: Any = load("dnhmm")
    one_word.single_word = True
    return (
        {name + AS_PUBLISHED: load(name + AS_PUBLISHED) for name in METHODS}
        | {name: load(name) for name in METHODS}
        | {"ezc, first ten frames": EZC(background_frames=10), "dnhmm, single word": one_word}
        | {"hybrid": load("hybrid")}
    )


def behind(detector: Detector) -> Cutter:
    """Cut where `detector` says."""
    return lambda waveforms, lengths, _: detected_spans(detector, waveforms, lengths, RATE)


def shifted(start: float, end: float) -> Cutter:
    """Cut so many seconds after the labels."""
    return lambda _, __, labels: labels + torch.tensor([round(start * RATE), round(end * RATE)])


def contour(
    recogniser: WholeWord, words: Words, trials: Sequence[Trial], args: argparse.Namespace
) -> Table:
    """Draw Figure 1, and tabulate its two axes."""
    padded = [mix(trial, 40, Noise(), silence=0.5, seed=args.seed) for trial in trials]
    cutters = {str(pair): shifted(*pair) for pair in itertools.product(SHIFTS, SHIFTS)}
    right = torch.stack([o.right for o in outcomes(recogniser, words, padded, cutters).values()])
    grid = 100 * right.double().mean(1).view(len(SHIFTS), -1)
    with replacing(args.output / "misalignment.json") as scratch:
        stored = {"start_shifts": SHIFTS, "end_shifts": SHIFTS, "accuracy": grid.tolist()}
        scratch.write_text(json.dumps(stored))
    figure = plots.misalignment(SHIFTS, SHIFTS, grid.numpy())
    plots.save(figure, args.output / "hmmseg-dnhmm-misalignment.png", dpi=90)
    axes = {"start": grid[:, SHIFTS.index(0)], "end": grid[SHIFTS.index(0)]}
    return Table(
        ["Moved by, ms", *(f"{1000 * shift:.0f}" for shift in SHIFTS)],
        [[name, *(f"{value:.1f}" for value in line)] for name, line in axes.items()],
    )


def recognition_tables(
    words: Words, trials: Sequence[Trial], parts: Sequence[str], args: argparse.Namespace
) -> list[Table]:
    """Whichever of Tables 3 and 4, the contour and the wavelets `parts` names."""
    data = cache(lambda: RecordingData(spoken.recordings(words.training, RATE), RATE))
    recogniser = cast(WholeWord, spoken.trained("whole-word", data, args))
    tables = [contour(recogniser, words, trials, args)] if "contour" in parts else []
    wavelets = hmmseg_models.by_wavelet(data().recordings, args) if "wavelets" in parts else {}
    tuned = hmmseg_models.fine_tuned(data().recordings, args.seed) if "learned" in parts else {}
    cutters: dict[str, Cutter] = {
        LABELS: shifted(0, 0),
        WHOLE: lambda _, lengths, __: torch.stack([0 * lengths, lengths], 1),
    }
    rows = {name: cut for name, cut in cutters.items() if name in parts}
    rows |= {label(name): behind(d) for name, d in all_detectors().items() if name in parts}
    cutters = rows | {name: behind(model) for name, model in (wavelets | tuned).items()}
    if not cutters:
        return tables
    noisy = ([mix(t, snr, Noise(), silence=0.5, seed=args.seed) for t in trials] for snr in SNRS)
    results = [
        outcomes(recogniser, words, own, cutters) for own in itertools.chain([trials], noisy)
    ]
    levels = ["Clean", *(f"{snr} dB" for snr in SNRS)]

    def cells(name: str, field: str = "right") -> list[str]:
        return [share(getattr(result[name], field)) for result in results]

    if rows:
        texts = [entry.extra["text"] for entry in words.testing]
        columns = {word: torch.tensor([t == word for t in texts]) for word in sorted(set(texts))}
        columns["All"] = torch.ones(len(texts), dtype=torch.bool)
        blanks = ["-"] * (len(columns) - 1)
        paper = [[f"paper's {name}", *blanks, str(rate)] for name, rate in PAPER_CLEAN.items()]
        ours = [[n, *(share(results[0][n].right[own]) for own in columns.values())] for n in rows]
        tables.append(Table(["Clean words", *columns], paper + ours))
        paper = [[f"paper's {n}", str(r[0]), "-", *map(str, r[1:])] for n, r in PAPER_NOISY.items()]
        tables.append(Table(["White noise", *levels], paper + [[n, *cells(n)] for n in rows]))
    if wavelets:
        ours = [[n, f"{hmmseg_models.separation(m):.2f}", *cells(n)] for n, m in wavelets.items()]
        tables.append(Table(["Wavelet", "Separation", *levels], ours))
    if tuned:
        for title, field in [("Words recognised", "right"), ("Ends within 50 ms", "exact")]:
            tables.append(Table([title, *levels], [[n, *cells(n, field)] for n in tuned]))
    return tables


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "hmmseg-dnhmm", argv, words="speech")
    detectors = all_detectors()
    names = [LABELS, WHOLE, *detectors, "contour", "wavelets", "learned", "timing"]
    parts, words = endpoints.wanted(names, args.only), Words.read(args.manifest)
    trials = words.trials(RATE)
    tables = [] if parts == ["timing"] else recognition_tables(words, trials, parts, args)
    if hmms := {label(n): d for n, d in detectors.items() if n in parts and "ezc" not in n}:
        tables.append(hmmseg_models.strings_table(trials, hmms, args.seed))
    if "timing" in parts:
        tables += hmmseg_models.timing_tables(words, trials)
    endpoints.publish(tables, args)


if __name__ == "__main__":
    main()
