"""Plots of what a model has learnt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchepd.checkpoints import method_of
from torchepd.detectors.two_hmm import TwoHMM
from torchepd.detectors.word_hmm import WordHMM
from torchepd.hmm import GaussianMixture
from torchepd.inference.configure import DetectorLike, loaded
from torchepd.plots.canvas import GREY, Figure, colour
from torchepd.plots.excerpt import Audio, read

DEVIATIONS = 2.0


@torch.no_grad()
def ellipsoids(
    model: DetectorLike | GaussianMixture,
    audio: Audio | None = None,
    sample_rate: int | None = None,
    *,
    features: Sequence[int] = (0, 1, 2),
    axes: Any = None,
) -> Figure:
    """Where each state expects its frames: an outline two standard deviations from its mean.

    Args:
        model: dnhmm, hmmseg, a two-HMM detector, or any `GaussianMixture`.
        audio, sample_rate: a recording whose frames to draw among them, as dots.
        features: the numbers of two or three. The first is drawn against each of the others.
        axes: to draw on, rather than a new figure's. Three features need 3D ones, and then give
            solid ellipsoids.
    """
    source = model if isinstance(model, GaussianMixture) else loaded(model)
    mixtures, labels = _mixtures(source)
    chosen, width = list(features), mixtures[0].means.shape[2]
    if len(chosen) not in (2, 3) or len(set(chosen) & set(range(width))) < len(chosen):
        raise ValueError(f"features must be two or three different ones, from 0 to {width - 1}")
    means, covariances = (
        torch.cat(part).cpu().numpy() for part in zip(*map(moments, mixtures), strict=True)
    )
    frames = None
    if audio is not None:
        if not isinstance(source, WordHMM | TwoHMM):
            raise ValueError("only a detector can turn audio into features")
        frames = source.features(*read(audio, sample_rate).input_of(source))[0].cpu().numpy()
        frames = frames[:: len(frames) // 2000 + 1]
    if axes is not None:
        panels = [(axes, chosen)]
    else:
        figure = Figure(figsize=(1.5 + 4.0 * (len(chosen) - 1), 4.0), layout="constrained")
        row = figure.subplots(1, len(chosen) - 1, sharex=True, squeeze=False)[0]
        panels = [(own, [chosen[0], other]) for own, other in zip(row, chosen[1:], strict=True)]
    for panel, shown in panels:
        if frames is not None:
            panel.plot(*frames[:, shown].T, ".", color=GREY, ms=2, alpha=0.4, label="frames")
        for state, label in enumerate(labels):
            spread = covariances[state][np.ix_(shown, shown)]
            _outline(panel, means[state, shown], spread, colour(state), label)
        names = [
            f"feature {i}" + " (level)" * (i == 0 and source is not mixtures[0]) for i in shown
        ]
        panel.set(**{f"{axis}label": name for axis, name in zip("xyz", names, strict=False)})
    panels[0][0].legend(fontsize="small")
    return panels[0][0].figure


def moments(mixture: GaussianMixture) -> tuple[Tensor, Tensor]:
    """Each state's mean `(states, n)` and covariance `(states, n, n)`, over all its Gaussians."""
    weights = mixture.logits.double().softmax(1).unsqueeze(2)
    means = (weights * mixture.means).sum(1)
    offsets = mixture.means - means.unsqueeze(1)
    spreads = mixture.covariances() + offsets.unsqueeze(3) * offsets.unsqueeze(2)
    return means, (weights.unsqueeze(3) * spreads).sum(1)


def _outline(axes: Any, mean: np.ndarray, covariance: np.ndarray, shade: str, label: str) -> None:
    turn = np.linspace(0, 2 * np.pi, 73)
    points = np.stack([np.cos(turn), np.sin(turn)], -1)
    if len(mean) == 3:
        tilt = np.linspace(0, np.pi, 37)[:, None, None]
        points = np.concatenate([np.sin(tilt) * points, np.cos(tilt).repeat(len(turn), 1)], -1)
    outline = np.moveaxis(mean + DEVIATIONS * points @ np.linalg.cholesky(covariance).T, -1, 0)
    if len(mean) == 3:
        axes.plot_surface(*outline, color=shade, alpha=0.25, label=label)
    else:
        axes.plot(*outline, color=shade, linewidth=1.5, label=label)
        axes.fill(*outline, color=shade, alpha=0.12)


def _mixtures(model: Any) -> tuple[list[Any], list[str]]:
    """A model's `GaussianMixture`s, and a label for each of their states."""
    if isinstance(model, GaussianMixture):
        return [model], [f"state {state}" for state in range(len(model.means))]
    if isinstance(model, WordHMM):
        inner = range(1, len(model.hmm.ties) - 1)
        speech = [f"speech {state}" for state in inner] if len(inner) > 1 else ["speech"]
        if model.hmm.outputs == len(model.hmm.ties):
            return [model.hmm.emissions], ["silence before", *speech, "silence after"]
        return [model.hmm.emissions], ["silence", *speech]
    if isinstance(model, TwoHMM):
        states = range(1, model.speech.outputs + 1)
        labels = [f"{kind} {state}" for kind in ("silence", "speech") for state in states]
        return [model.silence.emissions, model.speech.emissions], labels
    raise ValueError(
        f"{method_of(model)} has no Gaussians to draw; dnhmm, hmmseg, two-hmm and "
        "two-hmm-adaptive have"
    )
