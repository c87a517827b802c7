"""Plots along a recording's time axis."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchepd import hmm
from torchepd.checkpoints import method_of
from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector
from torchepd.detectors.discrete_hmm import SymbolHMM
from torchepd.detectors.model import uncompiled
from torchepd.detectors.word_hmm import WordHMM
from torchepd.dsp.shrink import WaveShrink
from torchepd.inference.configure import DetectorLike, loaded
from torchepd.inference.recording import detect_samples
from torchepd.metrics import Spans, merged
from torchepd.plots.canvas import COLOURS, GREY, Figure, colour, literal
from torchepd.plots.excerpt import Audio, Excerpt, read

COLUMNS = 2000  # about two for each pixel; finer detail is summarised
STATES_LIMIT = 600.0  # seconds; states are decoded in one piece, so longer recordings go without


@torch.no_grad()
def detection(
    audio: Audio,
    sample_rate: int | None = None,
    *,
    detectors: DetectorLike | Sequence[DetectorLike] | Mapping[str, DetectorLike] = DEFAULT,
    reference: Spans | None = None,
    start: float = 0.0,
    end: float = math.inf,
) -> Figure:
    """The waveform, the spectrogram, and each detector's probability and segments.

    The lanes of `dnhmm`, `hmmseg` and `discrete-hmm` also show their HMM's likeliest states.

    Args:
        audio, sample_rate: as for `torchepd.detect`.
        detectors: one or several; a mapping gives them labels.
        reference: true speech in seconds, to mark on the waveform.
        start, end: the seconds to show. The detectors hear the whole recording.
    """
    recording, lanes = read(audio, sample_rate), _labelled(detectors)
    end = min(end, recording.duration)
    if not 0 <= start <= end - 0.05:
        raise ValueError(
            f"start and end must span 50 ms or more of the recording's {recording.duration:g} s"
        )
    figure = Figure(figsize=(9.0, 3.4 + 1.05 * len(lanes)), layout="constrained")
    heights = [1.3, 1.7, *[1.0] * len(lanes)]
    wave, spectrum, *rest = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    shown = recording.samples[0, round(start * recording.rate) : round(end * recording.rate)]
    _trace(wave, shown.numpy(), start, end, GREY)
    wave.set(ylabel="amplitude", title=literal(recording.name), xlim=(start, end))
    if reference is not None:
        _shade(wave, merged(reference), COLOURS[4], "reference")
        wave.legend(loc="upper right", fontsize="small")
    _spectrogram(spectrum, shown, recording.rate, start, end)
    for index, (axes, (label, detector)) in enumerate(zip(rest, lanes, strict=True)):
        _lane(axes, recording, detector, colour(index), start, end)
        axes.set_title(literal(label), loc="left", fontsize="medium", color=colour(index), pad=3)
    figure.axes[len(heights) - 1].set_xlabel("seconds")
    figure.align_ylabels()
    return figure


@torch.no_grad()
def wavelet_levels(
    audio: Audio,
    sample_rate: int | None = None,
    *,
    denoiser: WaveShrink | None = None,
    levels: int = 6,
) -> Figure:
    """The signal, its finest `levels` of details with their thresholds, and the denoised signal.

    Args:
        audio, sample_rate: as for `torchepd.detect`.
        denoiser: by default the one of the DNHMM paper, soft thresholds on `bior2.2`.
        levels: how many to show.
    """
    recording, denoiser = read(audio, sample_rate), denoiser or WaveShrink()
    samples, duration = recording.samples.to(denoiser.log_gain), recording.duration
    reached = int(math.log2(samples.shape[1] / (denoiser.dwt.taps - 1)))
    if (levels := min(levels, denoiser.level, reached)) < 1:
        raise ValueError("levels must be 1 or more, and the recording longer than the wavelet")
    details = [band[0].cpu().numpy() for band in denoiser.dwt(samples, levels)[:0:-1]]
    figure = Figure(figsize=(9.0, 0.85 * levels + 2.4), layout="constrained")
    top, *middle, bottom = figure.subplots(levels + 2, sharex=True)
    _trace(top, recording.samples[0].numpy(), 0.0, duration, GREY)
    top.set(ylabel="input", title=literal(recording.name), xlim=(0, duration))
    limits = shrink_thresholds(denoiser, details, samples.shape[1])
    for level, (axes, band, limit) in enumerate(zip(middle, details, limits, strict=True), 1):
        _trace(axes, band, 0.0, duration, COLOURS[0])
        style: dict[str, Any] = {"colors": COLOURS[1], "linewidths": 0.9, "linestyles": "dashed"}
        axes.hlines([-limit, limit], 0, duration, label="threshold", zorder=3, **style)
        high = recording.rate / 2**level
        axes.set_ylabel(f"level {level}\n{high / 2:.0f}-{high:.0f} Hz", fontsize="x-small")
    middle[0].legend(loc="upper right", fontsize="small")
    _trace(bottom, denoiser(samples)[0].cpu().numpy(), 0.0, duration, COLOURS[2])
    bottom.set(ylabel="denoised", xlabel="seconds", ylim=top.get_ylim())
    figure.align_ylabels()
    return figure


def shrink_thresholds(denoiser: WaveShrink, details: list[np.ndarray], samples: int) -> list[float]:
    """What `denoiser` takes off each of `details`, finest first."""
    gains = denoiser.log_gain.exp() * denoiser.scale * math.sqrt(2 * math.log(samples)) / 0.6745
    sources = range(len(details)) if denoiser.per_level else [0] * len(details)
    return [float(gains[level]) * float(np.median(abs(details[level]))) for level in sources]


def state_path(
    detector: Detector, waveforms: Tensor, lengths: Tensor
) -> tuple[Tensor, list[str]] | None:
    """One row's Viterbi path and its states' labels; None if the states mean little to a reader."""
    if isinstance(detector, SymbolHMM):
        path = detector.hmm.viterbi(detector.features(waveforms, lengths)[0])[0][0]
        return path, ["noise", "speech", "end"]
    if not isinstance(detector, WordHMM):
        return None
    model, scores = detector.hmm, detector.score(waveforms, lengths)
    paths = hmm.viterbi(
        scores, model.log_transitions(), model.log_initial(), None, model.log_final()
    )
    inner = len(model.ties) - 2
    return paths[0][0], [
        "silence",
        *("speech" * (i == inner // 2) for i in range(inner)),
        "silence",
    ]


def _labelled(
    detectors: DetectorLike | Sequence[DetectorLike] | Mapping[str, DetectorLike],
) -> list[tuple[str, Detector]]:
    if isinstance(detectors, Mapping):
        return [(label, loaded(detector)) for label, detector in detectors.items()]
    single = isinstance(detectors, str) or not isinstance(detectors, Sequence)
    listed = map(uncompiled, [detectors] if single else detectors)  # type: ignore[arg-type]
    return [(method_of(d) if isinstance(d, Detector) else Path(d).name, loaded(d)) for d in listed]


def _lane(
    axes: Any, recording: Excerpt, detector: Detector, shade: str, start: float, end: float
) -> None:
    segments, found = detect_samples(detector, recording.samples, recording.rate)
    step = detector.hop / detector.sample_rate
    shown = slice(int(start / step), math.ceil(end / step))
    times = ((np.arange(found.probs.shape[1]) + 0.5) * step)[shown]
    _shade(axes, merged(segments), shade, "segments")
    axes.plot(times, found.probs[0, shown].numpy(), color=shade, linewidth=1.1)
    axes.set(ylim=(-0.08, 1.08), yticks=[0, 1], ylabel="P(speech)")
    is_short = recording.duration <= STATES_LIMIT
    if is_short and (decoded := state_path(detector, *recording.input_of(detector))):
        path, names = decoded
        twin = axes.twinx()
        twin.step(times, path[shown].cpu().numpy(), "k", where="mid", linewidth=0.6, alpha=0.7)
        top = len(names) - 1
        twin.set_yticks(range(top + 1), names, fontsize="small")
        twin.set(ylim=(-0.2 * top, 1.2 * top), ylabel="HMM state")


def _shade(axes: Any, spans: np.ndarray, shade: str, label: str) -> None:
    bars = [(start, end - start) for start, end in spans]
    where = axes.get_xaxis_transform()
    axes.broken_barh(bars, (0, 1), transform=where, color=shade, alpha=0.2, lw=0, label=label)


def _trace(axes: Any, values: np.ndarray, start: float, end: float, shade: str) -> None:
    """A signal; a long one as the range of each column, so that no peak is lost."""
    if len(values) <= 2 * COLUMNS:
        axes.plot(np.linspace(start, end, len(values)), values, color=shade, linewidth=0.6)
        return
    firsts = np.arange(COLUMNS) * len(values) // COLUMNS
    low, high = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
    axes.fill_between(np.linspace(start, end, COLUMNS), low, high, color=shade, linewidth=0.4)


def _spectrogram(axes: Any, samples: Tensor, rate: int, start: float, end: float) -> None:
    size = round(0.025 * rate)
    hop = max(len(samples) // COLUMNS, size // 8)
    frames = torch.nn.functional.pad(samples, [size // 2, size // 2]).unfold(0, size, hop)
    spectra = torch.fft.rfft(frames * torch.hann_window(size)).abs()
    top = min(rate / 2, 8000.0)  # the detectors hear nothing higher
    decibels = 20 * (spectra[:, : round(top * size / rate) + 1] + 1e-9).log10().T.numpy()
    peak = max(float(decibels.max()), -100.0)
    look = {"origin": "lower", "aspect": "auto", "cmap": "magma", "vmin": peak - 75, "vmax": peak}
    axes.imshow(decibels, extent=(start, end, 0, top / 1000), **look)
    axes.set_ylabel("kHz")
