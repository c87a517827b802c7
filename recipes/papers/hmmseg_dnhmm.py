"""The HMMseg and DNHMM paper: the misalignment contour, Tables 1 to 4, and its two wavelets."""

import argparse
import itertools
import json
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import cast

import torch
from torch import Tensor

from benchmarks.timing import race
from recipes.papers import endpoints, spoken
from recipes.papers.endpoints import Table
from recipes.papers.spoken import Words, share
from torchepd import plots
from torchepd.checkpoints import load
from torchepd.detectors.base import Detector
from torchepd.detectors.dnhmm import DNHMM
from torchepd.detectors.hmmseg import HMMseg
from torchepd.detectors.word_hmm import WordHMM
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.hmm import GaussianMixture
from torchepd.io.atomic import replacing
from torchepd.plots.canvas import Figure
from torchepd.recognition.base import detected_spans
from torchepd.recognition.whole_word import WholeWord
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.word_hmm import WordBaumWelch

RATE = 16000
SNRS = (None, 15, 10, 5)
SHIFTS = [step / 20 for step in range(-5, 6)]  # seconds
DETECTORS = ("ezc", "dnezc", "hmmseg", "dnhmm", "hybrid")
WAVELETS = ("bior2.2", "sym4")
LABELS, WHOLE = "labels", "none"
PAPER_CLEAN = {"manual": 97.5, "`ezc`": 86.9, "`hmmseg`": 96.9}
PAPER_NOISY = {
    "manual": (97.5, 93.8, 88.5, 80.2),
    "`dnezc`": (86.9, 77.1, 70.8, 60.8),
    "`dnhmm`": (96.9, 92.7, 87.1, 78.3),
}

Cutter = Callable[[Tensor, Tensor, Tensor], Tensor]  # waveforms, lengths and labels to spans


def outcomes(
    recogniser: WholeWord, words: Words, trials: Sequence[Trial], cutters: Mapping[str, Cutter]
) -> dict[str, Tensor]:
    """Which words are recognised once each of `cutters` has said where they are."""
    heard: dict[str, list[str | None]] = defaultdict(list)
    for waveforms, lengths, labels in spoken.batches(trials):
        densities = recogniser.log_densities(waveforms, lengths)
        for name, cut in cutters.items():
            spans = recogniser.frame_spans(cut(waveforms, lengths, labels), lengths)
            heard[name] += recogniser.best_words(
                recogniser.by_word(recogniser.decode(densities, spans))
            )
    return {name: words.right(found) for name, found in heard.items()}


def behind(detector: Detector) -> Cutter:
    """Cut where `detector` says."""
    return lambda waveforms, lengths, _: detected_spans(detector, waveforms, lengths, RATE)


def shifted(start: float, end: float) -> Cutter:
    """Cut so many seconds after the labels."""
    return lambda _, __, labels: labels + torch.tensor([round(start * RATE), round(end * RATE)])


def counted(detector: WordHMM, data: RecordingData, seed: int) -> WordHMM:
    """`detector` after three rounds of Baum-Welch from scratch."""
    fit(WordBaumWelch(detector, fresh=True), data, epochs=3, seed=seed, **spoken.QUIET)
    return detector.eval().requires_grad_(False)


def separation(densities: GaussianMixture) -> float:
    """The distance between the first two states' means, in their pooled standard deviations."""
    weights = densities.logits.double().softmax(1).unsqueeze(2)
    means = (weights * densities.means).sum(1)
    offsets = densities.means - means.unsqueeze(1)
    spreads = densities.covariances() + offsets.unsqueeze(3) * offsets.unsqueeze(2)
    pooled, apart = (weights.unsqueeze(3) * spreads).sum(1)[:2].mean(0), means[1] - means[0]
    return float(apart @ torch.linalg.solve(pooled, apart)) ** 0.5


def timing_tables(words: Words, trials: Sequence[Trial], seed: int) -> list[Table]:
    """Tables 1 and 2, on one thread."""
    some = words.training[:: max(len(words.training) // 50, 1)][:50]
    data = RecordingData(spoken.recordings(some, RATE), RATE, snr=(15, 40), silence=(0.2, 0.4))
    methods: dict[str, type[HMMseg | DNHMM]] = {"hmmseg": HMMseg, "dnhmm": DNHMM}
    clock = argparse.Namespace(device="cpu", repeats=3, cpu_time=False)
    training = race({n: lambda m=m: counted(m(), data, seed) for n, m in methods.items()}, clock)

    audio = torch.cat([torch.from_numpy(t.audio) for t in trials[:8]]).repeat(8)
    clock.repeats, rows = 20, []
    for name in (*methods, "hybrid"):
        calls = {
            str(s): partial(load(name).segments, audio[None, : round(s * RATE)])
            for s in (4.87, 1.34)
        }
        rows.append([f"`{name}`", *(f"{1000 * t:.1f}" for t in race(calls, clock).values())])
    paper = [["paper's `hmmseg`", "5067", "1342"], ["paper's `dnhmm`", "4657", "1412"]]
    return [
        Table(
            ["Training on 50 words, s", "`hmmseg`", "`dnhmm`"],
            [["paper", "451.14", "100.67"], ["ours", *(f"{t:.2f}" for t in training.values())]],
        ),
        Table(["Detection, ms", "4.87 s of audio", "1.34 s of audio"], paper + rows),
    ]


def contour(
    recogniser: WholeWord, words: Words, trials: Sequence[Trial], args: argparse.Namespace
) -> Table:
    """Draw Figure 1, and tabulate its two axes."""
    padded = [mix(trial, 40, Noise(), silence=0.5, seed=args.seed) for trial in trials]
    cutters = {str(pair): shifted(*pair) for pair in itertools.product(SHIFTS, SHIFTS)}
    right = torch.stack(list(outcomes(recogniser, words, padded, cutters).values()))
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


def by_wavelet(training: RecordingData, args: argparse.Namespace) -> dict[str, WordHMM]:
    """DNHMM trained alike with each wavelet; draws Figure 12."""
    some = training.recordings[:: max(len(training.recordings) // 500, 1)]
    data = RecordingData(some, RATE, snr=(5, 35), silence=(0.2, 0.5), seed=args.seed)
    models = {name: counted(DNHMM(wavelet=name), data, args.seed) for name in WAVELETS}
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, model) in zip(panels, models.items(), strict=True):
        plots.ellipsoids(model, features=(0, 1), axes=axes)
        axes.set_title(name)
    plots.save(figure, args.output / "hmmseg-dnhmm-wavelets.png", dpi=90)
    return models


def recognition_tables(
    words: Words, trials: Sequence[Trial], parts: Sequence[str], args: argparse.Namespace
) -> list[Table]:
    """Whichever of Tables 3 and 4, the contour and the wavelets `parts` names."""
    data = cache(lambda: RecordingData(spoken.recordings(words.training, RATE), RATE))
    recogniser = cast(WholeWord, spoken.trained("whole-word", data, args))
    tables = [contour(recogniser, words, trials, args)] if "contour" in parts else []
    wavelets = by_wavelet(data(), args) if "wavelets" in parts else {}
    cutters: dict[str, Cutter] = {
        LABELS: shifted(0, 0),
        WHOLE: lambda _, lengths, __: torch.stack([0 * lengths, lengths], 1),
    }
    rows = {name: cut for name, cut in cutters.items() if name in parts}
    rows |= {f"`{name}`": behind(load(name)) for name in DETECTORS if name in parts}
    cutters = rows | {name: behind(model) for name, model in wavelets.items()}
    if not cutters:
        return tables
    noisy = [
        trials
        if snr is None
        else [mix(t, snr, Noise(), silence=0.5, seed=args.seed) for t in trials]
        for snr in SNRS
    ]
    right = [outcomes(recogniser, words, condition, cutters) for condition in noisy]
    levels = ["Clean", *(f"{snr} dB" for snr in SNRS[1:])]
    texts = [entry.extra["text"] for entry in words.testing]
    columns = {word: torch.tensor([t == word for t in texts]) for word in sorted(set(texts))}
    columns["All"] = torch.ones(len(texts), dtype=torch.bool)
    paper = [[f"paper's {n}", *["-"] * (len(columns) - 1), str(v)] for n, v in PAPER_CLEAN.items()]
    ours = [[name, *(share(right[0][name][own]) for own in columns.values())] for name in rows]
    tables.append(Table(["Clean words", *columns], paper + ours))
    paper = [[f"paper's {name}", *map(str, rates)] for name, rates in PAPER_NOISY.items()]
    ours = [[name, *(share(result[name]) for result in right)] for name in rows]
    tables.append(Table(["White noise", *levels], paper + ours))
    if wavelets:
        ours = [
            [
                f"`{name}`",
                f"{separation(cast(GaussianMixture, model.hmm.emissions)):.2f}",
                *(share(result[name]) for result in right),
            ]
            for name, model in wavelets.items()
        ]
        tables.append(Table(["Wavelet", "Separation", *levels], ours))
    return tables


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "hmmseg-dnhmm", argv, words="speech")
    parts = spoken.wanted([LABELS, WHOLE, *DETECTORS, "contour", "wavelets", "timing"], args.only)
    words = Words.read(args.manifest)
    trials = words.trials(RATE)
    tables = [] if parts == ["timing"] else recognition_tables(words, trials, parts, args)
    if "timing" in parts:
        tables += timing_tables(words, trials, args.seed)
    endpoints.publish(tables, args)


if __name__ == "__main__":
    main()
