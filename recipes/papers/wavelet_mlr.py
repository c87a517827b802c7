"""The wavelet MLR paper's Table 1 of endpoint grades, also by kind of noise and by SNR."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.signal import butter, sosfilt

from recipes.papers import endpoints
from recipes.papers.endpoints import Table
from torchepd import plots
from torchepd.checkpoints import build, load
from torchepd.evaluation.report import percent
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.metrics import grades

RATE = 8000
SNRS = (0, 5, 10, 15, 20, 25)
KINDS = {
    "Street": ("city",),
    "Engine": endpoints.ENGINES,
    "Babble": ("babble",),
    "Transient": ("shuttingdoor", "clock-tick"),
}
METHODS: dict[str, tuple[str, dict[str, str]]] = {
    "ezc": ("ezc", {}),
    "mlr": ("mlr", {}),
    "wavelet-mlr": ("wavelet-mlr", {}),
    "wavelet-mlr, max": ("wavelet-mlr", {"combine": "max"}),
    "wavelet-mlr, running": ("wavelet-mlr", {"statistics": "running"}),
    "hirsch": ("hirsch", {}),
    "histogram": ("histogram", {}),
}
PAPER = {
    "ezc": (0.55, 0.036, 0.35, 0.064),
    "mlr": (0.586, 0.098, 0.254, 0.062),
    "wavelet-mlr": (0.723, 0.22, 0.051, 0.006),
}


def channel(seed: int) -> Noise:
    """Hiss in the telephone's band."""
    hiss = np.random.default_rng(seed).standard_normal(20 * RATE)
    band = sosfilt(butter(4, (300, 3400), "bandpass", fs=RATE, output="sos"), hiss)
    return Noise([Trial("channel", band.astype(np.float32), RATE, [])])


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "wavelet-mlr", argv)
    built: dict[str, Any] = {
        name: build(method, sample_rate=RATE, **settings)
        for name, (method, settings) in METHODS.items()
    }
    detectors = endpoints.chosen(built | {"hybrid": load("hybrid")}, args.only)
    words = [
        endpoints.extended(word) for word in endpoints.words(args.manifest, RATE) if word.segments
    ]
    noises = {label: endpoints.noise_of(args.noise, kinds) for label, kinds in KINDS.items()}
    noises["Channel"] = channel(args.seed)

    # Every word meets every noise once, and each time at another SNR.
    trials, kinds, snrs = [], [], []
    for turn, (label, noise) in enumerate(noises.items()):
        for index, word in enumerate(words):
            snr = SNRS[(index + turn) % len(SNRS)]
            trials.append(mix(word, snr, noise, seed=args.seed + turn))
            kinds.append(label)
            snrs.append(snr)
    errors = {name: endpoints.score(d, trials).errors for name, d in detectors.items()}

    def very_good(conditions: Sequence[Any]) -> dict[str, dict[Any, float]]:
        groups = {value: np.array(conditions) == value for value in conditions}
        return {n: {v: grades(e[g])["A"] for v, g in groups.items()} for n, e in errors.items()}

    def rows(shares: dict[str, dict[Any, float]]) -> list[list[str]]:
        return [[f"`{name}`", *map(percent, row.values())] for name, row in shares.items()]

    paper = [[f"paper's `{name}`", *map(percent, shares)] for name, shares in PAPER.items()]
    by_snr = very_good(snrs)
    levels = [f"{snr} dB" for snr in dict.fromkeys(snrs)]
    tables = [
        Table(["All noises", *"ABCD"], paper + rows({n: grades(e) for n, e in errors.items()})),
        Table(["Grade A by noise", *noises], rows(very_good(kinds))),
        Table(["Grade A by SNR", *levels], rows(by_snr)),
    ]
    endpoints.publish(tables, args)
    lines = {name: {snr: 100 * a for snr, a in row.items()} for name, row in by_snr.items()}
    plots.save(plots.snr_curves(lines, label="grade A, %"), args.output / "wavelet-mlr-grades.png")


if __name__ == "__main__":
    main()
