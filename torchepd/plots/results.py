"""Plots of measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchepd.plots.canvas import COLOURS, Figure, axes_or_new, colour, literal


def snr_curves(
    curves: Mapping[str, Mapping[float | None, float]],
    *,
    label: str = "accuracy, %",
    axes: Any = None,
) -> Figure:
    """A line for each system, through its score at each level of noise.

    Args:
        curves: `{name: {snr: score}}`. An SNR is in dB, or None for clean audio.
        label: names the score.
        axes: to draw on, rather than a new figure's.
    """
    if not curves or not all(curves.values()):
        raise ValueError("there are no scores to draw")
    snrs = sorted({snr for curve in curves.values() for snr in curve if snr is not None})
    places: dict[float | None, float] = {snr: snr for snr in snrs}
    if any(None in curve for curve in curves.values()):
        places[None] = snrs[-1] + max(np.diff(snrs), default=10.0) if snrs else 0.0
    figure, axes = axes_or_new(axes)
    for index, (name, curve) in enumerate(curves.items()):
        x, y = zip(*sorted((places[snr], score) for snr, score in curve.items()), strict=True)
        style = {"marker": "os^Dv"[index % 5], "linestyle": "--" if index >= len(COLOURS) else "-"}
        axes.plot(x, y, color=colour(index), markersize=4.5, label=literal(name), **style)
    axes.set_xticks(list(places.values()), ["clean" if s is None else f"{s:g}" for s in places])
    axes.set(xlabel="SNR, dB", ylabel=label)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    return figure


def misalignment(
    start_shifts: Sequence[float],
    end_shifts: Sequence[float],
    accuracy: ArrayLike,
    *,
    axes: Any = None,
) -> Figure:
    """Contours of a recogniser's accuracy as a word's endpoints are moved.

    Args:
        start_shifts, end_shifts: ascending seconds; negative is earlier than the true endpoint.
        accuracy: `(starts, ends)`, in percent.
        axes: to draw on, rather than a new figure's.
    """
    starts, ends = (1000 * np.asarray(shifts, float) for shifts in (start_shifts, end_shifts))
    grid = np.asarray(accuracy, float)
    if any(x.ndim != 1 or len(x) < 2 or not (np.diff(x) > 0).all() for x in (starts, ends)):
        raise ValueError("start_shifts and end_shifts must each hold two or more ascending values")
    if grid.shape != (len(starts), len(ends)) or not np.isfinite(grid).all():
        raise ValueError(f"accuracy must be {len(starts)} rows of {len(ends)} finite values")
    figure, axes = axes_or_new(axes)
    filled = axes.contourf(starts, ends, grid.T, levels=10, cmap="viridis")
    if np.ptp(grid) > 0:
        lines = axes.contour(filled, colors="black", linewidths=0.5)
        axes.clabel(lines, fontsize="x-small", fmt="%g")
    axes.plot(0, 0, "+", color=COLOURS[1], markersize=12, markeredgewidth=2)
    axes.set(xlabel="start moved later by, ms", ylabel="end moved later by, ms")
    figure.colorbar(filled, ax=axes, label="accuracy, %")
    return figure
