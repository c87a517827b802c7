"""The wavelet MLR paper's Table 1 of endpoint grades, and what its statistic can tell."""

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import butter, sosfilt

from recipes import corpus
from recipes.papers import endpoints
from recipes.papers.endpoints import Table, label
from recipes.papers.wavelet_statistic import (
    Remembering,
    boundaries_table,
    closely_cut,
    peaks_table,
    with_random_statistic,
    with_slower_statistic,
    with_squared_statistic,
)
from recipes.voiced import held_out
from torchepd import plots
from torchepd.checkpoints import build, load
from torchepd.detectors import AS_PUBLISHED
from torchepd.detectors.wavelet_mlr import WaveletMLR
from torchepd.evaluation.report import percent
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.io.labels.manifests import read_manifest
from torchepd.metrics import grades

RATE = 8000
WAVELET = "wavelet-mlr-as-published"
SNRS = (0, 5, 10, 15, 20, 25)
KINDS = {
    "Street": ("city",),
    "Engine": endpoints.ENGINES,
    "Babble": ("babble",),
    "Transient": ("shuttingdoor", "clock-tick"),
}
PAPER = {
    "energy and crossings": (0.55, 0.036, 0.35, 0.064),
    "base MLR": (0.586, 0.098, 0.254, 0.062),
    "wavelet MLR": (0.723, 0.22, 0.051, 0.006),
}


def channel(seed: int) -> Noise:
    """Hiss in the telephone's band."""
    hiss = np.random.default_rng(seed).standard_normal(20 * RATE)
    band = sosfilt(butter(4, (300, 3400), "bandpass", fs=RATE, output="sos"), hiss)
    return Noise([Trial("channel", band.astype(np.float32), RATE, [])])


def all_detectors() -> dict[str, Any]:
    """The rows of the tables by noise and by SNR."""
    at_rate = partial(build, sample_rate=RATE)
    names = ("ezc", "mlr", "hirsch", "histogram", "wavelet-mlr")
    published = {name + AS_PUBLISHED: at_rate(name + AS_PUBLISHED) for name in names}
    published[WAVELET] = Remembering()
    published[f"{WAVELET}, max"] = Remembering(combine="max")
    published[f"{WAVELET}, running"] = Remembering(statistics="running")
    return published | {name: at_rate(name) for name in names} | {"hybrid": load("hybrid")}


def controls() -> dict[str, Any]:
    """The wavelet segmenter with one part after another changed."""
    mended = partial(Remembering, falls=True, correct=False)
    return {
        f"{WAVELET}, no merging": Remembering(strength=0.0),
        f"{WAVELET}, random statistic": with_random_statistic(Remembering()),
        f"{WAVELET}, step 6 squared": with_squared_statistic(Remembering()),
        f"{WAVELET}, with falls": Remembering(falls=True),
        f"{WAVELET}, with falls, no correction": mended(),
        f"{WAVELET}, with falls, no correction, 50 ms": with_slower_statistic(mended()),
        "wavelet-mlr, random statistic": with_random_statistic(WaveletMLR(sample_rate=RATE)),
    }


def margins_table(trials: Sequence[Trial], seed: int) -> Table:
    """The grades when hardly any noise surrounds a word, and what chance gets there."""
    rng = np.random.default_rng(seed)
    close = [closely_cut(trial, rng) for trial in trials]
    unmerged = partial(Remembering, strength=0.0)
    detectors = {
        WAVELET: Remembering(),
        f"{WAVELET}, no merging": unmerged(),
        f"{WAVELET}, no merging, random statistic": with_random_statistic(unmerged()),
    }
    found = {name: grades(endpoints.score(d, close).errors) for name, d in detectors.items()}
    return Table(["30 to 80 ms of noise", *"ABCD"], rows(found))


def rows(shares: Mapping[str, Mapping[Any, float]]) -> list[list[str]]:
    return [[label(name), *map(percent, row.values())] for name, row in shares.items()]


def phone_table(args: argparse.Namespace) -> Table:
    """Boundaries inside speech, on the sentences whose phone times nothing was tuned on."""
    manifest = args.phones or corpus.manifest("speech")
    entries = [entry for entry in read_manifest(manifest) if held_out(entry)]
    if not entries:
        raise SystemExit(f"{manifest}: no row has `phones`")
    published = partial(Remembering, strength=0.0)
    detectors = {
        WAVELET: (published(), 0.0),
        f"{WAVELET}, with falls": (published(falls=True), 0.0),
        f"{WAVELET}, random statistic": (with_random_statistic(published()), 0.0),
        "wavelet-mlr": (WaveletMLR(sample_rate=RATE), 1.0),
        "wavelet-mlr, strength 0": (WaveletMLR(sample_rate=RATE), 0.0),
    }
    return boundaries_table(entries, {label(n): d for n, d in detectors.items()}, args.seed)


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "wavelet-mlr", argv, phones=True)
    detectors, changed = (endpoints.chosen(some, None) for some in (all_detectors(), controls()))
    parts = endpoints.wanted([*detectors, *changed, "margins", "peaks", "phones"], args.only)
    words = [
        endpoints.extended(word) for word in endpoints.words(args.manifest, RATE) if word.segments
    ]
    noises = {title: endpoints.noise_of(args.noise, kinds) for title, kinds in KINDS.items()}
    noises["Channel"] = channel(args.seed)

    # Every word meets every noise once, and each time at another SNR.
    trials, kinds, snrs = [], [], []
    for turn, (title, noise) in enumerate(noises.items()):
        for index, word in enumerate(words):
            snr = SNRS[(index + turn) % len(SNRS)]
            trials.append(mix(word, snr, noise, seed=args.seed + turn))
            kinds.append(title)
            snrs.append(snr)
    errors, others = (
        {name: endpoints.score(d, trials).errors for name, d in some.items() if name in parts}
        for some in (detectors, changed)
    )

    def very_good(conditions: Sequence[Any]) -> dict[str, dict[Any, float]]:
        groups = {value: np.array(conditions) == value for value in conditions}
        return {n: {v: grades(e[g])["A"] for v, g in groups.items()} for n, e in errors.items()}

    paper = [[f"paper's {name}", *map(percent, shares)] for name, shares in PAPER.items()]
    by_snr = very_good(snrs)
    levels = [f"{snr} dB" for snr in dict.fromkeys(snrs)]
    tables = [
        Table(["All noises", *"ABCD"], paper + rows({n: grades(e) for n, e in errors.items()})),
        Table(["Grade A by noise", *noises], rows(very_good(kinds))),
        Table(["Grade A by SNR", *levels], rows(by_snr)),
        Table(["Parts changed", *"ABCD"], rows({n: grades(e) for n, e in others.items()})),
    ]
    if "margins" in parts:
        tables.append(margins_table(trials, args.seed))
    if "peaks" in parts:
        groups = {snr: [t for t, s in zip(trials, snrs, strict=True) if s == snr] for snr in snrs}
        tables.append(peaks_table(groups))
    if "phones" in parts:
        tables.append(phone_table(args))
    endpoints.publish([table for table in tables if table.rows], args)
    if not args.only:
        lines = {name: {snr: 100 * a for snr, a in row.items()} for name, row in by_snr.items()}
        figure = plots.snr_curves(lines, label="grade A, %")
        plots.save(figure, args.output / "wavelet-mlr-grades.png")


if __name__ == "__main__":
    main()
