"""The two-HMM paper's Table 1 and its four curves over SNR, on strings of ten words."""

from collections.abc import Mapping, Sequence
from typing import Any

from recipes.papers import endpoints
from recipes.papers.endpoints import Table, label
from torchepd import plots
from torchepd.checkpoints import load
from torchepd.detectors import AS_PUBLISHED
from torchepd.detectors.base import Detector
from torchepd.detectors.published.two_hmm import PublishedTwoHMM
from torchepd.detectors.two_hmm import TwoHMM
from torchepd.evaluation.report import percent
from torchepd.evaluation.trials import Noise, Trial, mix
from torchepd.plots.canvas import Figure

RATE = 16000
SNRS = (5, 10, 15, 20, 25, 30)
RATES = {"P(A/S)": "p_as", "P(A/N)": "p_an", "P(A)": "p_a", "P(B)": "p_b"}
PAPER = {
    "two-hmm": (0.7442, 0.9170, 0.8356, 0.6824),
    "two-hmm-adaptive": (0.8428, 0.7968, 0.8185, 0.6716),
    "cepstral": (0.8495, 0.8641, 0.8573, 0.7341),
}
NAMES = {"two-hmm": "HMM", "two-hmm-adaptive": "adaptive HMM", "cepstral": "cepstral detector"}


class PaperThreshold(TwoHMM):
    """`two-hmm`'s features and weights, with nothing but the paper's threshold."""

    decide = PublishedTwoHMM.decide


def all_detectors() -> dict[str, Detector]:
    """The rows of every table."""
    ours = {name: load(name) for name in (*PAPER, "hybrid")}
    halfway = PaperThreshold(**ours["two-hmm"].settings).requires_grad_(False)
    halfway.load_state_dict(ours["two-hmm"].state_dict())
    published = {name + AS_PUBLISHED: load(name + AS_PUBLISHED) for name in PAPER}
    return published | {"two-hmm, paper's threshold": halfway} | ours


def in_noise(trial: Trial, snr: float, noise: Noise, seed: int) -> Trial:
    """The paper measures the SNR over the whole signal, pauses included."""
    return mix(trial._replace(segments=[]), snr, noise, seed=seed)._replace(segments=trial.segments)


def changing(words: Sequence[Trial], engines: Noise, seed: int) -> list[Trial]:
    """Five words as they are, then five in an engine's noise at 10 dB."""
    halves = endpoints.strings(words, 5)
    return [
        endpoints.joined([endpoints.extended(a), in_noise(b, 10, engines, seed)])
        for a, b in zip(halves[::2], halves[1::2] or halves, strict=False)
    ]


def curves(noisy: Mapping[str, Mapping[int, dict[str, Any]]]) -> Figure:
    """The paper's Figures 4 to 7."""
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for axes, (rate, key) in zip(figure.subplots(2, 2).flat, RATES.items(), strict=True):
        lines: dict[str, dict[float | None, float]] = {
            name: {snr: 100 * summary[key] for snr, summary in by_snr.items()}
            for name, by_snr in noisy.items()
        }
        plots.snr_curves(lines, label=f"{rate}, %", axes=axes)
    for axes in figure.axes[:-1]:
        axes.legend().remove()  # the last one serves all four
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "two-hmm", argv)
    detectors = endpoints.chosen(all_detectors(), args.only)
    for detector in detectors.values():  # the paper scores the frames' own decisions
        detector.min_speech = detector.min_silence = 0.0
    words = endpoints.words(args.manifest, RATE)
    engines = endpoints.noise_of(args.noise, endpoints.ENGINES)
    clean = [endpoints.extended(string) for string in endpoints.strings(words, 10)]

    def measure(trials: Sequence[Trial]) -> dict[str, dict[str, Any]]:
        return {name: endpoints.score(d, trials).summary() for name, d in detectors.items()}

    def rows(summaries: Mapping[str, dict[str, Any]]) -> list[list[str]]:
        return [[label(n), *(percent(s[k]) for k in RATES.values())] for n, s in summaries.items()]

    by_snr = {snr: measure([in_noise(t, snr, engines, args.seed) for t in clean]) for snr in SNRS}
    noisy = {name: {snr: by_snr[snr][name] for snr in SNRS} for name in detectors}
    paper = [[f"paper's {NAMES[name]}", *map(percent, rates)] for name, rates in PAPER.items()]
    tables = [Table(["No added noise", *RATES], paper + rows(measure(clean)))]
    for rate, key in RATES.items():
        cells = [[label(n), *(percent(noisy[n][s][key]) for s in SNRS)] for n in noisy]
        tables.append(Table([rate, *(f"{snr} dB" for snr in SNRS)], cells))
    changed = measure(changing(words, engines, args.seed))
    tables.append(Table(["Noise changes midway", *RATES], rows(changed)))
    endpoints.publish(tables, args)
    if not args.only:
        published = {name: noisy[name + AS_PUBLISHED] for name in PAPER}
        figure = curves(
            {f"{NAMES[name]}, as published": rates for name, rates in published.items()}
        )
        plots.save(figure, args.output / "two-hmm-curves.png", dpi=90)


if __name__ == "__main__":
    main()
