"""Modules for torchaudio pipelines; see docs/transforms.md.

Each takes `(..., time)` and gives one tensor, so it fits `nn.Sequential`. Its `batched` method
takes a padded batch with lengths, and gives both back.
"""

import copy
import os
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchepd.at_rate import AtRate
from torchepd.configure import configured
from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector, to_float
from torchepd.dsp import mfcc
from torchepd.dsp.channels import mix_down
from torchepd.dsp.padding import ceil_div, row_lengths
from torchepd.dsp.precision import autocasting, beyond_autocast
from torchepd.dsp.shrink import WaveShrink

__all__ = ["MFCC", "RemoveSilence", "Trim", "WaveletDenoise"]


class _Cutter(nn.Module):
    """Keeps the spans that `_kept` chooses, given a row's speech."""

    def __init__(self, detector: Detector, sample_rate: int, no_speech: str) -> None:
        super().__init__()
        if no_speech not in ("empty", "keep", "raise"):
            raise ValueError(f'no_speech must be "empty", "keep" or "raise", not {no_speech!r}')
        self.finder = AtRate(detector, sample_rate)
        self.sample_rate = self.finder.sample_rate
        self.no_speech = no_speech

    def forward(self, waveform: Tensor) -> Tensor:
        """Cut one recording, `(..., time)`. Leading axes are channels, and are cut alike."""
        if waveform.dim() == 0:
            raise ValueError("a waveform must be (..., time), not a scalar")
        return self._cut(waveform.unsqueeze(0), None)[0]

    @torch.jit.export
    def batched(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Cut each row of `(batch, ..., time)`: the new rows, zero-padded, and their lengths."""
        if waveforms.dim() < 2:
            raise ValueError(f"waveforms must be (batch, ..., time), not {list(waveforms.shape)}")
        rows = self._cut(waveforms, lengths)
        sizes = [row.shape[-1] for row in rows]
        new_lengths = torch.tensor(sizes, dtype=torch.int64, device=waveforms.device)
        if len(rows) == 0:
            return waveforms.narrow(-1, 0, 0), new_lengths
        longest = max(sizes)
        padded = [nn.functional.pad(row, [0, longest - row.shape[-1]]) for row in rows]
        return torch.stack(padded), new_lengths

    def _kept(self, speech: list[list[int]], length: int) -> list[list[int]]:
        return speech

    def _cut(self, waveforms: Tensor, lengths: Tensor | None) -> list[Tensor]:
        mono = self._mono(waveforms.detach(), lengths)
        sizes: list[int] = self.finder.detector.checked_lengths(mono, lengths).tolist()
        found: list[list[int]] = self._segments(mono, lengths).tolist()
        speech = [torch.jit.annotate(list[list[int]], []) for _ in sizes]
        for segment in found:
            speech[segment[0]].append(segment[1:])
        rows: list[Tensor] = []
        for index, row in enumerate(waveforms.unbind(0)):
            if len(speech[index]) > 0:
                spans = self._kept(speech[index], sizes[index])
            elif self.no_speech == "raise":
                raise ValueError(f"no speech found (row {index})")
            else:
                spans = [[0, sizes[index] if self.no_speech == "keep" else 0]]
            pieces = [row.narrow(-1, span[0], span[1] - span[0]) for span in spans]
            rows.append(pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1))
        return rows

    def _segments(self, mono: Tensor, lengths: Tensor | None) -> Tensor:
        if torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only this exact form)
            if autocasting(mono):
                return self.wide_finder.segments(mono, lengths)
        return self.finder.segments(mono, lengths)

    def __prepare_scriptable__(self) -> Self:
        """A script cannot turn autocast off, so it gets a float64 detector, which is exempt."""
        self.wide_finder = copy.deepcopy(self.finder).double()
        for module in self.wide_finder.modules():  # keep the copy out of `state_dict`
            own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
            for name, tensor in own:
                delattr(module, name)
                module.register_buffer(name, tensor.detach(), persistent=False)
        return self

    def _mono(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        if waveforms.dim() == 2:
            return waveforms
        channels = waveforms.flatten(1, -2)
        if channels.shape[1] == 1 or channels.shape[0] == 0:
            return channels.select(1, 0)
        if channels.shape[1] > max(channels.shape[2], 8) and channels.shape[2] > 0:
            shape = list(waveforms.shape[1:])
            raise ValueError(f"audio must be (..., time), but {shape} looks like its transpose")
        sizes: list[int] = self.finder.detector.checked_lengths(
            channels.select(1, 0), lengths
        ).tolist()
        mono = torch.zeros_like(channels[:, 0], dtype=self.finder.detector.anchor.dtype)
        for index, size in enumerate(sizes):
            mono[index, :size] = mix_down(to_float(channels[index, :, :size], mono.dtype))
        return mono


class Trim(_Cutter):
    """Cuts off what comes before the first speech and after the last.

    Args:
        sample_rate: of the waveforms, in Hz.
        ends: which to cut: "both", "start" or "end".
        no_speech: what a recording without speech gives: "empty" (no samples), "keep" (all of
            them) or "raise" (a `ValueError`).
        detector, threshold, min_speech, min_silence, pad: as for `torchepd.detect`.
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        ends: str = "both",
        no_speech: str = "empty",
        detector: str | os.PathLike[str] | Detector = DEFAULT,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
    ) -> None:
        if ends not in ("both", "start", "end"):
            raise ValueError(f'ends must be "both", "start" or "end", not {ends!r}')
        model = configured(detector, threshold, min_speech, min_silence, pad, float("inf"))
        super().__init__(model, sample_rate, no_speech)
        self.ends = ends

    def _kept(self, speech: list[list[int]], length: int) -> list[list[int]]:
        start = 0 if self.ends == "end" else speech[0][0]
        return [[start, length if self.ends == "start" else speech[-1][1]]]


class RemoveSilence(_Cutter):
    """Keeps only the speech, end to end. The arguments are `Trim`'s."""

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        no_speech: str = "empty",
        detector: str | os.PathLike[str] | Detector = DEFAULT,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
    ) -> None:
        model = configured(detector, threshold, min_speech, min_silence, pad, float("inf"))
        super().__init__(model, sample_rate, no_speech)


class WaveletDenoise(nn.Module):
    """Wave shrink of each channel. It takes the keywords of `torchepd.dsp.shrink.WaveShrink`."""

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.shrink = WaveShrink(**options)

    def forward(self, waveform: Tensor) -> Tensor:
        """`(..., time)`, denoised."""
        return self.batched(waveform.unsqueeze(0), None)[0][0]

    @torch.jit.export
    def batched(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`(batch, ..., time)`, denoised and zero past `lengths`, and those."""
        rows, samples, lengths = _as_rows(waveforms, lengths)
        clean = self.shrink(beyond_autocast(rows), samples).to(rows.dtype)
        return clean.reshape(waveforms.shape), lengths


class MFCC(nn.Module):
    """Cepstra of each channel. It takes the keywords of `torchepd.dsp.mfcc.MFCC`."""

    def __init__(self, sample_rate: int = 16000, **options: Any) -> None:
        super().__init__()
        self.cepstra = mfcc.MFCC(sample_rate, **options)
        self.sample_rate = sample_rate

    def forward(self, waveform: Tensor) -> Tensor:
        """`(..., time)` to `(..., coefficients, frames)`."""
        return self.batched(waveform.unsqueeze(0), None)[0][0]

    @torch.jit.export
    def batched(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`(batch, ..., coefficients, frames)`, zero past each row's frames, and their count."""
        rows, samples, lengths = _as_rows(waveforms, lengths)
        features = self.cepstra(beyond_autocast(rows), samples)[0].to(rows.dtype).transpose(1, 2)
        shape = list(waveforms.shape[:-1]) + list(features.shape[1:])
        return features.reshape(shape), ceil_div(lengths, self.cepstra.hop)


def _as_rows(waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Every channel as a float row, each row's samples, and each recording's."""
    if waveforms.dim() < 2:
        raise ValueError("a waveform must be (..., time), and a batch (batch, ..., time)")
    dtype = torch.float64 if waveforms.dtype == torch.float64 else torch.float32
    channels = to_float(waveforms, dtype).unsqueeze(1).flatten(1, -2)
    samples = row_lengths(channels.select(1, 0), lengths)
    return channels.flatten(0, 1), samples.repeat_interleave(channels.shape[1]), samples
