"""Plots of what a model has learnt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchepd.checkpoints import method_of
from torchepd.detectors.two_hmm import TwoHMM
from torchepd.detectors.word_hmm import WordHMM
from torchepd.hmm import GaussianMixture
from torchepd.plots.canvas import GREY, Figure, axes_or_new, colour
from torchepd.plots.excerpt import Audio, DetectorLike, loaded, read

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
    """Each state's Gaussians, at two standard deviations.

    Args:
        model: dnhmm, hmmseg, a two-HMM detector, or any `GaussianMixture`.
        audio, sample_rate: a recording whose frames to draw among them, as dots.
        features: three give ellipsoids, and two ellipses.
        axes: to draw on, rather than a new figure's; 3D ones for three features.
    """
    source = model if isinstance(model, GaussianMixture) else loaded(model)
    mixtures, labels = _mixtures(source)
    chosen, width = list(features), mixtures[0].means.shape[2]
    if len(chosen) not in (2, 3) or len(set(chosen) & set(range(width))) < len(chosen):
        raise ValueError(f"features must be two or three different ones, from 0 to {width - 1}")
    means = torch.cat([mixture.means for mixture in mixtures])[..., chosen].cpu().numpy()
    covariances = torch.cat([mixture.covariances() for mixture in mixtures]).cpu().double().numpy()
    factors = np.linalg.cholesky(covariances[..., chosen, :][..., chosen]) * DEVIATIONS
    solid = len(chosen) == 3
    figure, axes = axes_or_new(axes, projection="3d" if solid else None)
    if audio is not None:
        if not isinstance(source, WordHMM | TwoHMM):
            raise ValueError("only a detector can turn audio into features")
        frames = source.features(*read(audio, sample_rate).heard_by(source))[0, :, chosen]
        dots = frames[:: len(frames) // 2000 + 1].cpu().numpy().T
        axes.plot(*dots, ".", color=GREY, markersize=1.5, alpha=0.5, label="frames")
    for state, label in enumerate(labels):
        for component, (mean, factor) in enumerate(zip(means[state], factors[state], strict=True)):
            outline = np.moveaxis(mean + _unit_sphere(solid) @ factor.T, -1, 0)
            style = {"color": colour(state), "label": None if component else label}
            if solid:
                axes.plot_wireframe(*outline, rstride=3, cstride=3, lw=0.6, alpha=0.6, **style)
            else:
                axes.plot(*outline, linewidth=1.3, **style)
    axes.set(**{f"{axis}label": f"feature {i}" for axis, i in zip("xyz", chosen, strict=False)})
    if solid:
        axes.set_box_aspect(None, zoom=0.9)
    axes.legend(fontsize="small", loc="upper left" if solid else "best")
    return figure


def _mixtures(model: Any) -> tuple[list[Any], list[str]]:
    """A model's `GaussianMixture`s, and a label for each of their states."""
    if isinstance(model, GaussianMixture):
        return [model], [f"state {state}" for state in range(len(model.means))]
    if isinstance(model, WordHMM):
        speech = [f"speech {state}" for state in range(1, model.hmm.outputs)]
        return [model.hmm.emissions], ["silence", *(speech if len(speech) > 1 else ["speech"])]
    if isinstance(model, TwoHMM):
        states = range(1, model.speech.outputs + 1)
        labels = [f"{kind} {state}" for kind in ("silence", "speech") for state in states]
        return [model.silence.emissions, model.speech.emissions], labels
    raise ValueError(
        f"{method_of(model)} has no Gaussians to draw; dnhmm, hmmseg, two-hmm and "
        "two-hmm-adaptive have"
    )


def _unit_sphere(solid: bool) -> np.ndarray:
    """Points `(37, 19, 3)` on a sphere, or `(73, 2)` on a circle."""
    if not solid:
        turn = np.linspace(0, 2 * np.pi, 73)
        return np.stack([np.cos(turn), np.sin(turn)], -1)
    turn, tilt = np.meshgrid(np.linspace(0, 2 * np.pi, 37), np.linspace(0, np.pi, 19))
    ring = np.sin(tilt)
    return np.stack([ring * np.cos(turn), ring * np.sin(turn), np.cos(tilt)], -1).swapaxes(0, 1)
