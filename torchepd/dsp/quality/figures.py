"""The five figures of any stretch of a recording, from its profile and its speech."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.dsp.padding import ceil_div
from torchepd.dsp.quality.profile import BAND, BLOCK, Profile
from torchepd.dsp.runs import count_near

LOWEST_SNR, HIGHEST_SNR = -20.0, 100.0
# In frames. A word's soft edges and its echo are no noise, nor is what happens far from any speech.
_GUARD_BEFORE, _GUARD_AFTER, _NEAR, _FAR = 3, 6, 30, 500
_LEAST_PAUSE = 4
_UNSURE = 0.1  # from here to 1 less this
_DOUBT_MARGIN, _LEAST_POSSIBLE = (
    10,
    25,
)  # frames: around a stretch; so that one blip is little doubt
_KILOHERTZ = 1000 // BAND  # bands
_MOST_SUMMED = 2**20  # at once, as float64 would take much memory for hours
_ROUNDING = -90.0  # dB: a little over the noise of 16-bit samples


class Quality(NamedTuple):
    """`(n,)` figures, NaN where they cannot be known.

    Attributes:
        snr: dB, the speech's power less the noise's, over the noise's in the pauses nearby.
        level: dBFS, the RMS of the speech.
        clipped: the share of the speech's samples that lie at a ceiling.
        bandwidth: Hz, where the spectrum ends.
        doubt: of the frames that may be speech, the share that the detector is unsure of.
    """

    snr: Tensor
    level: Tensor
    clipped: Tensor
    bandwidth: Tensor
    doubt: Tensor


def figures(
    profile: Profile, speech: Tensor, probs: Tensor, counted: Tensor, spans: Tensor
) -> Quality:
    """The quality of each of `spans`.

    Args:
        speech, probs: `(batch, frames)` on the profile's frames, and zero past a row's end.
            NaN `probs` give a NaN doubt.
        counted: likewise; false for what is neither speech nor pause, such as padding.
        spans: `(n, 3)` int64: row, first frame, and the frame after the last.
    """
    speech = speech & counted
    tallies = torch.stack([profile.power, profile.offset, profile.clipped, speech])
    squares, offsets, clipped, spoken = _sums(tallies * speech, spans, 0)[0]
    power = _variance(squares, offsets, spoken)
    power = power.masked_fill(power == 0, torch.nan)
    ratio = (power / _noise(profile, speech, counted, spans) - 1).clamp(min=0)
    snr = (10 * ratio.log10()).clamp(LOWEST_SNR, HIGHEST_SNR)
    bandwidth = _bandwidth(profile.spectra, speech, spans).masked_fill(power.isnan(), torch.nan)
    doubt = _doubt(probs, spans)
    return Quality(snr, 10 * power.log10(), clipped / spoken, bandwidth, doubt)


def _sums(values: Tensor, spans: Tensor, *margins: int) -> Tensor:
    """`(..., batch, steps)` to `(margins, ..., n)`: over each span, widened by each margin."""
    if values.dim() > 2 and values.numel() > _MOST_SUMMED:
        return torch.stack([_sums(own, spans, *margins) for own in values], 1)
    totals = pad(values, [1, 0]).cumsum(-1, dtype=torch.float64)
    (rows, starts, ends), last = spans.unbind(1), values.shape[-1]
    edges = [((starts - n).clamp(0, last), (ends + n).clamp(0, last)) for n in margins]
    return torch.stack([totals[..., rows, b] - totals[..., rows, a] for a, b in edges])


def _variance(squares: Tensor, offsets: Tensor, count: Tensor) -> Tensor:
    """From sums over frames. An offset is no sound."""
    return (squares / count - (offsets / count).square()).clamp(min=0)


def _noise(profile: Profile, speech: Tensor, counted: Tensor, spans: Tensor) -> Tensor:
    """The mean power of the nearest pauses. Digital silence counts only if they hold no sound."""
    pauses = counted & (count_near(speech, _GUARD_AFTER, _GUARD_BEFORE) == 0)
    pauses &= count_near(speech, _NEAR, _NEAR) > 0
    tallies = torch.stack([profile.power, profile.offset, profile.power > 0, pauses])
    noise = torch.full([len(spans)], torch.nan, dtype=torch.float64, device=speech.device)
    for squares, offsets, sounding, count in _sums(tallies * pauses, spans, _FAR, _NEAR):
        nearer = _variance(squares, offsets, torch.where(sounding >= _LEAST_PAUSE, sounding, count))
        noise = torch.where(count >= _LEAST_PAUSE, nearer, noise)
    return noise


def _doubt(probs: Tensor, spans: Tensor) -> Tensor:
    possible = probs > _UNSURE
    tallies = torch.stack([possible & (probs < 1 - _UNSURE), possible, probs.isnan()])
    unsure, count, unknown = _sums(tallies, spans, _DOUBT_MARGIN)[0]
    return (unsure / count.clamp(min=_LEAST_POSSIBLE)).masked_fill(unknown > 0, torch.nan)


def _bandwidth(spectra: Tensor, speech: Tensor, spans: Tensor) -> Tensor:
    """Where the spectrum first stays 65 dB under its peak for 1 kHz, or a cliff just before that.

    A resampler leaves a slope beyond the old limit, and beyond the slope faint mirror images.
    """
    blocks = pad(speech, [0, -speech.shape[1] % BLOCK]).unflatten(1, [spectra.shape[1], BLOCK])
    has_speech = blocks.any(2)
    spans = torch.stack([spans[:, 0], spans[:, 1] // BLOCK, ceil_div(spans[:, 2], BLOCK)], 1)
    [total], [count] = (
        _sums(x, spans, 0) for x in (spectra.permute(2, 0, 1) * has_speech, has_speech)
    )
    levels = 10 * (total / count.clamp(min=1) + 1e-30).log10().T
    peak, loudest = levels.max(1, keepdim=True)
    floor = torch.minimum((peak - 65).clamp(min=_ROUNDING), peak - 35)
    bands = torch.arange(levels.shape[1], device=levels.device)
    is_dead = (count_near(levels > floor, 0, _KILOHERTZ - 1) == 0) & (bands > loudest)
    end = torch.where(is_dead, bands, len(bands)).amin(1, keepdim=True)
    before = (end - _KILOHERTZ - 1 - torch.arange(_KILOHERTZ, device=end.device)).clamp(min=0)
    above_cliff = (levels > levels.gather(1, before).mean(1, keepdim=True) - 18) & (bands < end)
    hertz = ((bands + 1) * above_cliff).amax(1).double() * BAND
    return hertz.masked_fill(total.sum(0) == 0, torch.nan)
