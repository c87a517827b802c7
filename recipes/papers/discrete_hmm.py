"""The discrete HMM paper's table of endpoints within each tolerance."""

from collections.abc import Mapping, Sequence

import numpy as np

from recipes.papers import endpoints
from recipes.papers.endpoints import Table
from torchepd import plots
from torchepd.checkpoints import load
from torchepd.evaluation.report import percent
from torchepd.evaluation.trials import mix
from torchepd.metrics import Scores
from torchepd.plots.canvas import Figure, axes_or_new, colour

RATE = 16000
TOLERANCES = (7.5, 15.0, 22.5, 25.0, 30.0, 37.5, 50.0, 62.5, 75.0)  # ms
DETECTORS = (
    "discrete-hmm-as-published",
    "ezc-as-published",
    "discrete-hmm",
    "wavelet-mlr",
    "ezc",
    "hybrid",
)
OFFICE = ("airconditioner", "copymachine")
PAPER = {
    "paper's HMM": {7.5: 87.2, 15.0: 93.9, 22.5: 96.9, 30.0: 98.8, 37.5: 99.9, 50.0: 100.0},
    "paper's wavelet": {25.0: 70.8, 37.5: 86.4, 50.0: 94.1, 62.5: 95.4, 75.0: 100.0},
    "paper's EZ": {25.0: 13.1, 37.5: 39.5, 50.0: 60.8, 62.5: 72.3, 75.0: 98.7},
}


def within(scores: Scores) -> list[float]:
    """The share of all endpoints, starts and ends alike, within each tolerance."""
    return [float(np.mean(scores.within(ms / 1000))) for ms in TOLERANCES]


def curves(measured: Mapping[str, Scores]) -> Figure:
    """The table as lines, the paper's dotted."""
    figure, axes = axes_or_new(None)
    for index, (name, shares) in enumerate(PAPER.items()):
        axes.plot(list(shares), list(shares.values()), ":", color=colour(index), label=name)
    for name, scores in measured.items():
        shade = colour(DETECTORS.index(name))
        axes.plot(TOLERANCES, 100 * np.array(within(scores)), ".-", color=shade, label=name)
    axes.set(xlabel="tolerance, ms", ylabel="endpoints within it, %", ylim=(0, 102))
    axes.legend(fontsize="small", ncols=2)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    args = endpoints.parse(__doc__, "discrete-hmm", argv)
    detectors = endpoints.chosen({name: load(name) for name in DETECTORS}, args.only)
    words = [endpoints.extended(word) for word in endpoints.words(args.manifest, RATE)]
    office = endpoints.noise_of(args.noise, OFFICE)
    conditions = {
        "No added noise": words,
        "Office noise, 20 dB": [mix(word, 20, office, seed=args.seed) for word in words],
    }
    measured = {
        label: {name: endpoints.score(detector, trials) for name, detector in detectors.items()}
        for label, trials in conditions.items()
    }
    head = [f"{ms:g} ms" for ms in TOLERANCES]
    paper = [[name, *(str(row.get(ms, "-")) for ms in TOLERANCES)] for name, row in PAPER.items()]
    tables: list[Table] = []
    for label, by_name in measured.items():
        rows = [[f"`{name}`", *map(percent, within(scores))] for name, scores in by_name.items()]
        tables.append(Table([label, *head], rows if tables else paper + rows))
    endpoints.publish(tables, args)
    plots.save(curves(next(iter(measured.values()))), args.output / "discrete-hmm-tolerances.png")


if __name__ == "__main__":
    main()
