"""Short-term energy between an upper and a lower threshold."""

import torch
from torch import Tensor

from torchepd.detectors.untrained import Untrained, require_positive
from torchepd.dsp.background import range_floor, to_decibels
from torchepd.dsp.framing import frame_energy
from torchepd.dsp.padding import inside
from torchepd.dsp.statistics import masked_mean_std


class Energy(Untrained):
    """Speech passes the upper threshold, and reaches as far as it stays above the lower one.

    Args:
        frame_step: seconds a frame; frames do not overlap.
        lower, upper: the thresholds, in standard deviations of the background's log energy above
            its mean. The deviation counts as 0.5 dB at least and 3 dB at most.
        dynamic_range: dB below the loudest frame at which the energy is floored.
        background_frames: take the background from this many leading frames (the paper takes 10)
            rather than from the recording's quietest stretches.
    """

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        frame_step: float = 0.01,
        lower: float = 2.0,
        upper: float = 7.0,
        dynamic_range: float = 40.0,
        background_frames: int = 0,
    ) -> None:
        super().__init__(sample_rate=sample_rate, frame_step=frame_step)
        require_positive(lower=lower, upper=upper, dynamic_range=dynamic_range)
        if upper < lower:
            raise ValueError(f"upper ({upper}) must not lie below lower ({lower})")
        if background_frames < 0:
            raise ValueError(f"background_frames must be 0 or more, not {background_frames}")
        self.lower = float(lower)
        self.upper = float(upper)
        self.dynamic_range = float(dynamic_range)
        self.background_frames = background_frames

    def measure(
        self, waveforms: Tensor, lengths: Tensor, background: Tensor, silent: Tensor
    ) -> Tensor:
        frames = self.frame_count(lengths)
        return self.margins(self.energies(waveforms), frames, self.reference(background, frames))

    def energies(self, waveforms: Tensor) -> Tensor:
        """`(batch, frames, 1)` sums of squares."""
        return frame_energy(waveforms, self.hop, self.hop).unsqueeze(2)

    def reference(self, background: Tensor, frames: Tensor) -> Tensor:
        """`(batch, frames, 1)`: the frames that set the thresholds."""
        if self.background_frames > 0:
            background = inside(background, frames.clamp(max=self.background_frames))
        return background.unsqueeze(2)

    def margins(self, energies: Tensor, frames: Tensor, reference: Tensor) -> Tensor:
        """`(batch, frames, 2)` standard deviations over the lower and the upper threshold."""
        level = to_decibels(energies + range_floor(energies, frames, self.dynamic_range))
        mean, deviation = masked_mean_std(level, reference)
        deviation = deviation.clamp(0.5, 3.0)
        thresholds = mean + torch.cat([self.lower * deviation, self.upper * deviation], 2)
        return (level - thresholds) / deviation
