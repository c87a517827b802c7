"""Energy and zero crossings after wavelet denoising."""

from typing import Any

import torch
from torch import Tensor

from torchepd.detectors.ezc import EZC
from torchepd.dsp.framing import frame
from torchepd.dsp.shrink import WaveShrink
from torchepd.dsp.statistics import masked_mean


class DNEZC(EZC):
    """`EZC` behind `WaveShrink`, with the arguments of both.

    Args:
        residue: the energy is floored at this share of the background's before denoising, since
            the near-zeros that shrinking leaves would make every stray coefficient speech.
    """

    def __init__(
        self,
        *,
        wavelet: str = "bior2.2",
        level: int = 16,
        mode: str = "soft",
        per_level: bool = False,
        scale: float = 1.0,
        residue: float = 0.02,
        **others: Any,
    ) -> None:
        super().__init__(**others)
        if not 0.0 <= residue <= 1.0:
            raise ValueError(f"residue must lie between 0 and 1, not {residue}")
        self.denoiser = WaveShrink(
            wavelet=wavelet, level=level, mode=mode, per_level=per_level, scale=scale
        )
        self.residue = float(residue)

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        frames = self.frame_count(lengths)
        reference = self.reference(background, frames)
        floor = self.residue * masked_mean(self.energies(waveforms), reference)
        clean = self.denoiser(waveforms, lengths)
        # The coarsest levels keep some noise as a slow drift, which each frame's mean takes out.
        parts = frame(clean, self.hop, self.hop)
        energies = (parts - parts.mean(2, keepdim=True)).square().sum(2, keepdim=True)
        margins = self.margins(energies + floor, frames, reference)
        return torch.cat([margins, self.crossing_margin(clean, lengths, reference)], 2)
