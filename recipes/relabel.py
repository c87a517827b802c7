"""Mends the corpus's model-made labels, which call all that is 30 dB under a peak silence."""

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from torchepd.training.recordings import Recording
from torchepd.training.scenes import vocoder
from torchepd.training.scenes.tracks import runs

HOP = 160  # at 16 kHz
CLEAR = 6  # frames past a label's edge that stay silence, so that edges stay sharp
MURMUR = 8  # frames of voice that may be a soft word
CLOSURE = 13  # frames that a stop may put between a fricative and the rest of its word
SHORTEST, LONGEST = 5, 30  # frames of a fricative; a click is shorter, steady hiss longer


def fricatives(audio: np.ndarray) -> np.ndarray:
    """`(n, 2)` frames of hiss above 3 kHz that outweighs the low band, as a breath does not."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, (48, 256)), 256)[::HOP]
    power = np.abs(fft.rfft(frames * signal.windows.hann(256).astype(np.float32))) ** 2 + 1e-12
    low, high = (10 * np.log10(power[:, a:b].sum(1)) for a, b in ((8, 40), (48, 120)))
    low_rise, high_rise = (band - np.percentile(band, 10) for band in (low, high))
    hiss = (high_rise > 8) & (high_rise > low_rise + 3) & (high > low - 2) & (high > low.max() - 48)
    found = runs(signal.medfilt(hiss.astype(np.uint8), 3) > 0)
    sizes = found[:, 1] - found[:, 0]
    return found[(sizes >= SHORTEST) & (sizes <= LONGEST)]


def with_fricatives(recording: Recording) -> Recording:
    """The recording with each segment widened over the fricatives that adjoin it."""
    hisses = (fricatives(recording.audio) / 100).tolist()
    widened = []
    for start, end in recording.segments or []:
        near = [(a, b) for a, b in hisses if b > start - CLOSURE / 100 and a < end + CLOSURE / 100]
        widened.append((min([start, *(a for a, _ in near)]), max([end, *(b for _, b in near)])))
    return replace(recording, segments=widened)


def with_doubts(recording: Recording) -> Recording:
    """The recording with the voiced stretches between its segments marked as doubtful.

    They are soft words as often as they are hums, so they should teach nothing.
    """
    audio = recording.audio
    frames = audio[: len(audio) // HOP * HOP].reshape(-1, HOP)
    power = frames.var(1)
    open_to_doubt = power > max(np.percentile(power, 5) * 16, power.max() * 1e-5)
    for start, end in recording.segments or []:
        open_to_doubt[max(round(start * 100) - CLEAR, 0) : round(end * 100) + CLEAR] = False
    doubtful = [
        ((first - 3) / 100, (last + 3) / 100)
        for first, last in runs(open_to_doubt).tolist()
        if last - first >= MURMUR
        and vocoder.analyse(frames[first:last].ravel()).voiced.sum() >= MURMUR / 2
    ]
    return replace(recording, doubtful=doubtful)


def with_loud_frames(recording: Recording) -> Recording:
    """A recording of nothing but a voice, labelled by its level. A breath is left in doubt."""
    audio = recording.audio
    power = audio[: len(audio) // HOP * HOP].reshape(-1, HOP).var(1)
    loud, audible = (
        runs(signal.medfilt(power, 9) > np.percentile(power, 95) * 10 ** (-under / 10)) / 100
        for under in (22, 38)
    )
    return replace(recording, segments=[(a, b) for a, b in loud], doubtful=audible.tolist())
