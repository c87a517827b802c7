"""Finding a recording's background without labels, and making its level and offset irrelevant."""

import torch
from torch import Tensor

from torchepd.dsp.framing import frame, frame_energy
from torchepd.dsp.padding import ceil_div, fill_padding, inside
from torchepd.dsp.runs import count_near
from torchepd.dsp.smoothing import moving_average
from torchepd.dsp.statistics import masked_mean, masked_quantile, row_median


def standardise(waveforms: Tensor, lengths: Tensor, hop: int) -> Tensor:
    """`(batch, time)`, zero past `lengths`, less each row's offset and with a peak of about 1.

    The offset is the median of the means of `hop` samples: digital silence then stays at zero.
    """
    waveforms = waveforms / waveforms.abs().amax(1, keepdim=True).clamp(min=1e-30)
    whole = torch.div(lengths, hop, rounding_mode="floor")
    offset = row_median(frame(waveforms, hop, hop).mean(2), whole)
    centred = fill_padding(waveforms - offset, lengths)
    return centred / centred.abs().amax(1, keepdim=True).clamp(min=1e-3)


def find_background(
    waveforms: Tensor, lengths: Tensor, hop: int, span: int
) -> tuple[Tensor, Tensor]:
    """Which frames of standardised audio are background, and which are digital silence.

    The background is wherever the energy of the `span` (odd) frames around lies within 3 dB of
    the quietest twentieth. Digital silence is passed over, being mostly padding around a noisy
    recording, unless the rest holds no background to speak of.

    Returns:
        Two bool `(batch, frames)`; the first has a true frame in every row that is not empty.
    """
    frames = ceil_div(lengths, hop)
    energy = frame_energy(waveforms.detach(), hop, hop)
    live = inside(energy, frames)
    silent = live & (energy < 1e-10 * hop)
    audible = live & (count_near(silent, span // 2, span // 2) == 0)
    smooth = moving_average(energy, span, frames)
    quiet = audible & (smooth <= 2.0 * masked_quantile(smooth, audible, 0.05))
    found, hushed = quiet.sum(1, keepdim=True), silent.sum(1, keepdim=True)
    only_silence = (found == 0) | ((found < 2 * span) & (hushed >= span))
    return (only_silence & silent) | (~only_silence & quiet), silent


def fill_silence(x: Tensor, background: Tensor, silent: Tensor) -> Tensor:
    """`(batch, frames, n)` with the background's mean in place of digital silence."""
    return torch.where(silent.unsqueeze(2), masked_mean(x, background.unsqueeze(2)), x)


def range_floor(power: Tensor, frames: Tensor, decibels: float) -> Tensor:
    """`(batch, 1, 1)`: `decibels` below the loudest frame's mean of `(batch, frames, bands)`."""
    peak = fill_padding(power.mean(2, keepdim=True), frames).amax(1, keepdim=True)
    return peak * 10.0 ** (-decibels / 10.0) + 1e-12


def to_decibels(power: Tensor) -> Tensor:
    """`10 log10` of positive values."""
    return 4.342944819032518 * power.log()
