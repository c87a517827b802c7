"""The HMMseg paper's experiments on the models themselves: their cost, wavelets and strings."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.timing import race
from recipes.as_published import QUIET, chain, fifty_words
from recipes.papers import endpoints, spoken
from recipes.papers.endpoints import Table
from torchepd import plots
from torchepd.checkpoints import build, load
from torchepd.detectors.base import Detector
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.metrics import covered, merged
from torchepd.plots.canvas import Figure
from torchepd.plots.models import moments
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.recordings import Recording
from torchepd.training.word_hmm import WordGradient, with_learnable_wavelet

RATE = 16000
CHAINS = ("hmmseg-as-published", "dnhmm-as-published")
MOST_STEPS = 100


def timing_tables(words: spoken.Words, trials: Sequence[Trial]) -> list[Table]:
    """Tables 1 and 2, on one thread."""
    some = words.training[:: max(len(words.training) // 50, 1)]
    data = fifty_words(spoken.recordings(some, RATE))
    clock = argparse.Namespace(device="cpu", repeats=2, cpu_time=False)
    training = race({n: lambda n=n: chain(build(n), data) for n in CHAINS}, clock, warm_ups=0)

    audio = torch.cat([torch.from_numpy(t.audio) for t in trials[:8]]).repeat(8)
    clock.repeats, rows = 20, []
    for name in CHAINS:
        calls = {
            str(s): partial(load(name).segments, audio[None, : round(s * RATE)])
            for s in (4.87, 1.34)
        }
        rows.append([f"`{name}`", *(f"{1000 * t:.1f}" for t in race(calls, clock).values())])
    paper = [["paper's HMMseg", "5067", "1342"], ["paper's DNHMM", "4657", "1412"]]
    ours = ["as published, here", *(f"{t:.2f}" for t in training.values())]
    return [
        Table(
            ["Training on 50 words, s", "HMMseg", "DNHMM"], [["paper", "451.14", "100.67"], ours]
        ),
        Table(["Detection, ms", "4.87 s of audio", "1.34 s of audio"], paper + rows),
    ]


def separation(model: Any) -> float:
    """The distance between the first two states' means, in their pooled standard deviations."""
    means, covariances = moments(model.hmm.emissions)
    apart = means[1] - means[0]
    return float(apart @ torch.linalg.solve(covariances[:2].mean(0), apart)) ** 0.5


def by_wavelet(training: Sequence[Recording], args: argparse.Namespace) -> dict[str, Detector]:
    """The published DNHMM, trained alike with each of the paper's wavelets; draws Figure 12."""
    data = fifty_words(training, args.seed)
    figure, models = Figure(figsize=(9, 4), layout="constrained"), {}
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, wavelet in zip(panels, ("bior2.2", "sym4"), strict=True):
        model = chain(build("dnhmm-as-published", wavelet=wavelet), data, args.seed)
        plots.ellipsoids(model, features=(0, 1), axes=axes)
        axes.set_title(wavelet)
        models[f"as published, `{wavelet}`"] = model
    plots.save(figure, args.output / "hmmseg-dnhmm-wavelets.png", dpi=90)
    return models


def fine_tuned(training: Sequence[Recording], seed: int) -> dict[str, Detector]:
    """`dnhmm` after the same steps of gradient training, with its wavelet fixed and learning."""
    shipped: Any = load("dnhmm")
    models = {
        "fine-tuned, `bior2.2`": shipped,
        "fine-tuned, learned": with_learnable_wavelet(shipped),
    }
    for model in models.values():
        options: dict[str, Any] = {"batch_seconds": 30.0, "vary": True, "seed": seed}
        data = RecordingData(training, RATE, snr=(0, 35), silence=(0.2, 0.5), **options)
        steps = min(MOST_STEPS, 2 * len(data.buckets()))
        fit(WordGradient(model), data, steps=steps, seed=seed, **QUIET)
    return {name: model.eval().requires_grad_(False) for name, model in models.items()}


def strings_table(trials: Sequence[Trial], detectors: Mapping[str, Detector], seed: int) -> Table:
    """Figure 15: four words in a row. A word or a pause is found if most of it is."""
    words = [t._replace(segments=[(t.segments[0][0], t.segments[-1][1])]) for t in trials]
    order = np.random.default_rng(seed).permutation(len(words))[: len(words) // 4 * 4]
    strings = endpoints.strings([words[i] for i in order], 4)
    strings = [mix(string, 30, Noise(), silence=0.5, seed=seed) for string in strings]
    rows = []
    for name, detector in detectors.items():
        detector.pad, heard = 0.0, []
        for string, found in zip(strings, endpoints.find(detector, strings), strict=True):
            edges = np.ravel(string.segments)
            times = np.linspace(edges[:-1], edges[1:], 50)  # of a word, a pause, a word...
            heard.append(torch.from_numpy(covered(merged(found), times).mean(0) > 0.5))
        words_found, pauses_found = [h[::2] for h in heard], [~h[1::2] for h in heard]
        whole = torch.stack([found.all() for found in words_found])
        shares = (torch.cat(words_found), whole, torch.cat(pauses_found))
        rows.append([name, *map(spoken.share, shares)])
    return Table(["Four words in a row", "Words found", "All four found", "Pauses found"], rows)
