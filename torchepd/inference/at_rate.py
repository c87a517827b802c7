"""A detector for audio at another sample rate."""

import torch
from torch import Tensor, nn

from torchepd.detectors.base import Detection, Detector, to_float
from torchepd.dsp.padding import ceil_div, fill_padding
from torchepd.dsp.precision import beyond_autocast
from torchepd.dsp.resample import Resample
from torchepd.io.audio.file import check_rate


class AtRate(nn.Module):
    """A detector's `forward` and `segments`, with all samples counted at `sample_rate`.

    Attributes:
        frame_rate: frames a second.
    """

    def __init__(self, detector: Detector, sample_rate: int) -> None:
        super().__init__()
        check_rate(sample_rate)
        self.detector = detector
        self.resample = Resample(sample_rate, detector.sample_rate).to(detector.anchor.device)
        self.sample_rate = int(sample_rate)
        self.frame_rate = detector.sample_rate / detector.hop

    def forward(
        self, waveforms: Tensor, lengths: Tensor | None = None, threshold: float | None = None
    ) -> Detection:
        rows, samples = self.resampled(waveforms, lengths)
        return self.detector(rows, samples, threshold)

    @torch.jit.export
    def segments(
        self,
        waveforms: Tensor,
        lengths: Tensor | None = None,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
        max_speech: float | None = None,
        pad_end: float | None = None,
    ) -> Tensor:
        rows, samples = self.resampled(waveforms.detach(), lengths)
        options = threshold, min_speech, min_silence, pad, max_speech
        if pad_end is None:  # a subclass's `segments` may be older than that argument
            found = self.detector.segments(rows, samples, *options)
        else:
            found = self.detector.segments(rows, samples, *options, pad_end)
        return self.at_own_rate(found, self.detector.checked_lengths(waveforms, lengths))

    def at_own_rate(self, found: Tensor, lengths: Tensor) -> Tensor:
        """The detector's segments, rounded inwards: so they stay apart, and within max_speech."""
        (row, start, end), own = found.unbind(1), self.detector.sample_rate
        start = ceil_div(start * self.sample_rate, own)
        end = torch.div(end * self.sample_rate, own, rounding_mode="floor")
        end = torch.minimum(end, lengths[row])
        return torch.stack([row, start, end], 1)[end > start]

    def resampled(self, waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        samples = self.detector.checked_lengths(waveforms, lengths)
        if self.sample_rate == self.detector.sample_rate:
            return waveforms, samples
        rows = to_float(waveforms, self.detector.anchor.dtype)
        # A constant row holds no speech, but the filter would ring at its ends.
        varies = fill_padding(rows.detach() - rows.detach()[:, :1], samples).abs().sum(1) != 0
        rows, samples = self.resample(beyond_autocast(rows * varies.unsqueeze(1)), samples)
        return rows.to(self.detector.anchor.dtype), samples
