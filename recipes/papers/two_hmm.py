"""The two-HMM paper's Table 1 and its four curves over SNR, on strings of ten words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recipes.papers import endpoints
from recipes.papers.endpoints import Table
from torchepd import plots
from torchepd.checkpoints import load
from torchepd.evaluation.report import percent
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.plots.canvas import Figure

RATE = 16000
SNRS = (5, 10, 15, 20, 25, 30)
RATES = {"P(A/S)": "p_as", "P(A/N)": "p_an", "P(A)": "p_a", "P(B)": "p_b"}
DETECTORS = ("two-hmm", "two-hmm-adaptive", "cepstral", "hybrid")
PAPER = {
    "two-hmm": (0.7442, 0.9170, 0.8356, 0.6824),
    "two-hmm-adaptive": (0.8428, 0.7968, 0.8185, 0.6716),
    "cepstral": (0.8495, 0.8641, 0.8573, 0.7341),
}


def joined(trials: Sequence[Trial]) -> Trial:
    """One recording after another."""
    starts = np.cumsum([0.0, *(trial.duration for trial in trials)]).tolist()
    spans = [(at + a, at + b) for t, at in zip(trials, starts, strict=False) for a, b in t.segments]
    return Trial(trials[0].id, np.concatenate([trial.audio for trial in trials]), RATE, spans)


def strings(words: Sequence[Trial], count: int) -> list[Trial]:
    """The words, all at one level, `count` at a time."""
    level = [w._replace(audio=w.audio * (0.05 / max(w.audio.std(), 1e-9))) for w in words]
    return [joined(level[first : first + count]) for first in range(0, len(level), count)]


def changing(words: Sequence[Trial], engines: Noise, seed: int) -> list[Trial]:
    """Five words as they are, then five in an engine's noise at 10 dB."""
    halves = strings(words, 5)
    return [
        joined([a, mix(b, 10, engines, seed=seed)])
        for a, b in zip(halves[::2], halves[1::2] or halves, strict=False)
    ]


def curves(noisy: Mapping[str, Mapping[int, dict[str, Any]]]) -> Figure:
    """The paper's Figures 4 to 7."""
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for axes, (label, key) in zip(figure.subplots(2, 2).flat, RATES.items(), strict=True):
        lines: dict[str, dict[float | None, float]] = {
            name: {snr: 100 * summary[key] for snr, summary in by_snr.items()}
            for name, by_snr in noisy.items()
        }
        plots.snr_curves(lines, label=f"{label}, %", axes=axes)
    for axes in figure.axes[:-1]:
        axes.legend().remove()  # the last one serves all four
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "two-hmm", argv)
    detectors = endpoints.chosen({name: load(name) for name in DETECTORS}, args.only)
    for detector in detectors.values():  # the paper scores the frames' own decisions
        detector.min_speech = detector.min_silence = 0.0
    words = endpoints.words(args.manifest, RATE)
    engines, clean = endpoints.noise_of(args.noise, endpoints.ENGINES), strings(words, 10)

    def measure(trials: Sequence[Trial]) -> dict[str, dict[str, Any]]:
        return {name: endpoints.score(d, trials).summary() for name, d in detectors.items()}

    def rows(summaries: Mapping[str, dict[str, Any]]) -> list[list[str]]:
        return [[f"`{n}`", *(percent(s[k]) for k in RATES.values())] for n, s in summaries.items()]

    by_snr = {snr: measure([mix(t, snr, engines, seed=args.seed) for t in clean]) for snr in SNRS}
    noisy = {name: {snr: by_snr[snr][name] for snr in SNRS} for name in detectors}
    paper = [[f"paper's `{name}`", *map(percent, rates)] for name, rates in PAPER.items()]
    tables = [Table(["No added noise", *RATES], paper + rows(measure(clean)))]
    for label in ("P(A)", "P(B)"):
        cells = [[f"`{n}`", *(percent(noisy[n][s][RATES[label]]) for s in SNRS)] for n in noisy]
        tables.append(Table([label, *(f"{snr} dB" for snr in SNRS)], cells))
    changed = measure(changing(words, engines, args.seed))
    tables.append(Table(["Noise changes midway", *RATES], rows(changed)))
    endpoints.publish(tables, args)
    plots.save(curves(noisy), args.output / "two-hmm-curves.png", dpi=90)


if __name__ == "__main__":
    main()
