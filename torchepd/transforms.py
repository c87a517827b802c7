"""Modules for torchaudio pipelines; see docs/transforms.md.

Each takes `(..., time)` and gives one tensor, so it fits `nn.Sequential`. Its `batched` method
takes a padded batch with lengths, and gives both back.
"""

import copy
import math
import os
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchepd.compat import Upgradable
from torchepd.detectors import DEFAULT
from torchepd.detectors.base import Detector, to_float
from torchepd.dsp import mfcc
from torchepd.dsp.channels import mix_down
from torchepd.dsp.lengths import require_tensor
from torchepd.dsp.padding import ceil_div, row_lengths
from torchepd.dsp.precision import autocasting, beyond_autocast
from torchepd.dsp.shrink import WaveShrink
from torchepd.inference.at_rate import AtRate
from torchepd.inference.configure import DetectorLike, configured
from torchepd.inference.layout import is_time_first
from torchepd.inference.scripting import computing_in_float64
from torchepd.kernels.torch_private import result_of, set_apart
from torchepd.segments.joining import fade_joints, silence, with_short_pauses
from torchepd.segments.options import given_options
from torchepd.segments.rules import check_seconds, to_samples

__all__ = ["MFCC", "RemoveSilence", "Trim", "WaveletDenoise"]


class _Cutter(Upgradable, nn.Module):
    """Keeps the spans that `_kept` chooses, given a row's speech."""

    def __init__(
        self, detector: DetectorLike, sample_rate: int, no_speech: str, options: dict[str, float]
    ) -> None:
        super().__init__()
        if no_speech not in ("empty", "keep", "raise"):
            raise ValueError(f'no_speech must be "empty", "keep" or "raise", not {no_speech!r}')
        uncut = {"max_speech": math.inf, "max_chunk": math.inf, "min_chunk": 0.0}
        self.finder = AtRate(configured(detector, **options | uncut), sample_rate)
        self.sample_rate = self.finder.sample_rate
        self.no_speech = no_speech

    def forward(self, waveform: Tensor) -> Tensor:
        """Cut `waveform`, `(..., time)`. Leading axes are channels, and are cut alike."""
        return self.with_spans(waveform)[0]

    @torch.jit.export
    def with_spans(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        """The cut `waveform`, and what it was made of: `(n, 2)` int64, start and end samples."""
        require_tensor(waveform)
        if waveform.dim() == 0:
            raise ValueError("a waveform must be (..., time), not a scalar")
        spans = self._spans(waveform.unsqueeze(0), None)
        return self._joined(waveform, spans[0]), _as_tensor(spans, waveform.device)[0]

    @torch.jit.export
    def batched(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Cut each row. Gives the new rows, padded with silence, and their lengths.

        Args:
            waveforms: `(batch, ..., time)`, float or integer PCM.
            lengths: `(batch,)` samples of each row; by default all.
        """
        rows, new_lengths, _ = self.batched_with_spans(waveforms, lengths)
        return rows, new_lengths

    @torch.jit.export
    def batched_with_spans(
        self, waveforms: Tensor, lengths: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`batched(waveforms, lengths)`, and the spans: `(batch, n, 2)`, padded with empty ones."""
        require_tensor(waveforms)
        if waveforms.dim() < 2:
            raise ValueError(f"waveforms must be (batch, ..., time), not {list(waveforms.shape)}")
        spans = self._spans(waveforms, lengths)
        table = _as_tensor(spans, waveforms.device)
        new_lengths = (table[:, :, 1] - table[:, :, 0]).sum(1)
        if len(spans) == 0:
            return waveforms.narrow(-1, 0, 0), new_lengths, table
        rows = [self._joined(row, spans[index]) for index, row in enumerate(waveforms.unbind(0))]
        longest = max([row.shape[-1] for row in rows])
        rest = silence(waveforms)
        padded = [nn.functional.pad(row, [0, longest - row.shape[-1]], value=rest) for row in rows]
        return torch.stack(padded), new_lengths, table

    @torch.jit.export
    def original_times(self, times: Tensor, spans: Tensor, end: bool = False) -> Tensor:
        """Seconds in the cut audio as seconds in the original. Times outside it go to its ends.

        Args:
            times: any shape for the `(n, 2)` spans of one recording; `(batch, ...)` for a batch's.
            spans: from `with_spans` or `batched_with_spans`.
            end: whether the times are ends. Where two spans were joined, a start belongs to the
                later one, and an end to the earlier.
        """
        if spans.dim() < 2 or spans.dim() > 3 or spans.shape[-1] != 2 or spans.shape[-2] == 0:
            raise ValueError(f"spans must be (n, 2) or (batch, n, 2), not {list(spans.shape)}")
        if spans.dim() == 3 and (times.dim() == 0 or times.shape[0] != spans.shape[0]):
            raise ValueError(f"times must be ({spans.shape[0]}, ...), not {list(times.shape)}")
        # On the CPU, which has float64 wherever the audio is: float32 loses samples within minutes.
        table = spans.cpu().reshape(-1, spans.shape[-2], 2).double()
        count = times.numel() // max(table.shape[0], 1)
        samples = times.cpu().double().reshape(table.shape[0], count) * self.sample_rate
        starts, ends = table.unbind(2)
        joins = (ends - starts).cumsum(1)
        index = torch.searchsorted(joins, samples.round().contiguous(), right=not end)
        index = index.clamp(max=table.shape[1] - 1)
        shifted = samples + (ends - joins).gather(1, index)
        seconds = shifted.clamp(starts.gather(1, index), ends.gather(1, index)) / self.sample_rate
        dtype = torch.float64 if times.dtype == torch.float64 else torch.float32
        return seconds.reshape(times.shape).to(dtype).to(times.device)

    @torch.jit.unused  # which hands it on to a scripted copy
    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """Call `fn` on this module alone, so that initialising a model spares the detector."""
        fn(self)
        return self

    def _kept(self, speech: list[list[int]], length: int) -> list[list[int]]:
        return speech

    def _joined(self, waveform: Tensor, spans: list[list[int]]) -> Tensor:
        return _joined(waveform, spans)

    def _spans(self, waveforms: Tensor, lengths: Tensor | None) -> list[list[list[int]]]:
        """What to keep of each row: at least one span, though perhaps an empty one."""
        mono = self._mono(waveforms.detach(), lengths)
        sizes: list[int] = self.finder.detector.checked_lengths(mono, lengths).tolist()
        segments: Tensor | None = None
        if torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only this exact form)
            if autocasting(mono) and not mono.is_mps:
                # This runs at once, like a call. But a script would take a call's code in, and
                # spend seconds of its first two runs on optimising what it hardly ever needs.
                apart = set_apart(self.wide_finder.segments, mono, lengths)  # type: ignore
                segments = result_of(apart)
        if segments is None:
            segments = self.finder.segments(mono, lengths)
        found: list[list[int]] = segments.tolist()
        spans = [torch.jit.annotate(list[list[int]], []) for _ in sizes]
        for segment in found:
            spans[segment[0]].append(segment[1:])
        for index, size in enumerate(sizes):
            if len(spans[index]) > 0:
                spans[index] = self._kept(spans[index], size)
            elif self.no_speech == "raise":
                raise ValueError(f"no speech found (row {index})")
            else:
                spans[index] = [[0, size if self.no_speech == "keep" else 0]]
        return spans

    def __prepare_scriptable__(self) -> Self:
        """A script cannot turn autocast off, so it gets a detector that escapes it."""
        prepared = copy.copy(self)
        prepared._modules = self._modules | {"wide_finder": computing_in_float64(self.finder)}
        return prepared

    def __getstate__(self) -> dict[str, Any]:
        # Scripting a parent module puts the prepared copy in this one's place.
        kept = {name: part for name, part in self._modules.items() if name != "wide_finder"}
        return super().__getstate__() | {"_modules": kept}

    def _mono(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        if waveforms.dim() == 2:
            return waveforms
        channels = waveforms.flatten(1, -2)
        if channels.shape[1] == 1 or channels.shape[0] == 0:
            return channels.select(1, 0)
        if channels.shape[1] > 0 and is_time_first(channels.shape[1], channels.shape[2]):
            shape = list(waveforms.shape[1:])
            raise ValueError(f"audio must be (..., time), but {shape} looks like its transpose")
        detector = self.finder.detector
        sizes: list[int] = detector.checked_lengths(channels.select(1, 0), lengths).tolist()
        mono = torch.zeros_like(channels[:, 0], dtype=detector.anchor.dtype)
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
        detector, threshold, min_speech, min_silence, pad, pad_end, min_level: as for `detect`.

    Example:
        >>> import soundfile, torch
        >>> from torchepd.transforms import Trim
        >>> audio, rate = soundfile.read("examples/sample.wav", dtype="float32")
        >>> trimmed = Trim(rate, ends="start")(torch.from_numpy(audio))
        >>> round(len(audio) / rate), round(len(trimmed) / rate)
        (8, 7)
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
        pad_end: float | None = None,
        min_level: float | None = None,
    ) -> None:
        if ends not in ("both", "start", "end"):
            raise ValueError(f'ends must be "both", "start" or "end", not {ends!r}')
        super().__init__(detector, sample_rate, no_speech, given_options(locals()))
        self.ends = ends

    def _kept(self, speech: list[list[int]], length: int) -> list[list[int]]:
        start = 0 if self.ends == "end" else speech[0][0]
        return [[start, length if self.ends == "start" else speech[-1][1]]]


class RemoveSilence(_Cutter):
    """Keeps only the speech, end to end.

    Args:
        sample_rate: of the waveforms, in Hz.
        max_pause: seconds. Pauses between the speech are then kept, and longer ones shortened to
            this, with a fade of 5 ms to either side of each joint.
        no_speech: as for `Trim`.
        detector, threshold, min_speech, min_silence, pad, pad_end, min_level: as for `detect`.

    Example:
        >>> import soundfile, torch
        >>> from torchepd.transforms import RemoveSilence
        >>> audio, rate = soundfile.read("examples/sample.wav", dtype="float32")
        >>> remove = RemoveSilence(rate)
        >>> speech, spans = remove.with_spans(torch.from_numpy(audio))
        >>> round(len(speech) / rate)
        5
        >>> remove.original_times(torch.tensor([0.0, 4.5]), spans).round()
        tensor([1., 7.])
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        max_pause: float | None = None,
        no_speech: str = "empty",
        detector: str | os.PathLike[str] | Detector = DEFAULT,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
        pad_end: float | None = None,
        min_level: float | None = None,
    ) -> None:
        super().__init__(detector, sample_rate, no_speech, given_options(locals()))
        check_seconds("max_pause", max_pause)
        self.max_pause = None if max_pause is None else float(max_pause)

    def _kept(self, speech: list[list[int]], length: int) -> list[list[int]]:
        if self.max_pause is not None:
            speech = with_short_pauses(speech, to_samples(self.max_pause, self.sample_rate))
        return speech

    def _joined(self, waveform: Tensor, spans: list[list[int]]) -> Tensor:
        joined = _joined(waveform, spans)
        if self.max_pause is not None and len(spans) > 1:
            fade_joints(joined, spans, self.sample_rate)
        return joined


class _Filter(Upgradable, nn.Module):
    """Computes in full precision, and gives half only where both it and the audio were made so."""

    def __init__(self) -> None:
        super().__init__()
        self.anchor: Tensor  # follows `.half()`, which the filters themselves do not
        self.register_buffer("anchor", torch.zeros(0), persistent=False)

    def _in_result_dtype(self, result: Tensor, waveforms: Tensor) -> Tensor:
        follows = waveforms.dtype == self.anchor.dtype or waveforms.dtype == torch.float64
        return result.to(waveforms.dtype if follows else torch.float32)


class WaveletDenoise(_Filter):
    """Removes steady noise from each channel, by shrinking its wavelet coefficients.

    Args:
        options: the keywords of `torchepd.dsp.shrink.WaveShrink`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.shrink = WaveShrink(**options)

    def forward(self, waveform: Tensor) -> Tensor:
        """`waveform`, `(..., time)`, denoised."""
        return self.batched(waveform[None], None)[0][0]

    @torch.jit.export
    def batched(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`waveforms`, `(batch, ..., time)`, denoised and zero past `lengths`; and those."""
        rows, samples, lengths = _as_rows(waveforms, lengths)
        clean = self._in_result_dtype(self.shrink(beyond_autocast(rows), samples), waveforms)
        return clean.reshape(waveforms.shape), lengths


class MFCC(_Filter):
    """Mel-frequency cepstral coefficients of each channel.

    Args:
        sample_rate: of the waveforms, in Hz.
        options: the keywords of `torchepd.dsp.mfcc.MFCC`.
    """

    def __init__(self, sample_rate: int = 16000, **options: Any) -> None:
        super().__init__()
        self.cepstra = mfcc.MFCC(sample_rate, **options)
        self.sample_rate = sample_rate

    def forward(self, waveform: Tensor) -> Tensor:
        """`waveform`, `(..., time)`, as `(..., coefficients, frames)`."""
        return self.batched(waveform[None], None)[0][0]

    @torch.jit.export
    def batched(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`(batch, ..., coefficients, frames)`, zero past each row's frames, and their count.

        Args:
            waveforms: `(batch, ..., time)`, float or integer PCM.
            lengths: `(batch,)` samples of each row; by default all.
        """
        rows, samples, lengths = _as_rows(waveforms, lengths)
        features = self.cepstra(beyond_autocast(rows), samples)[0].transpose(1, 2)
        features = self._in_result_dtype(features, waveforms)
        shape = list(waveforms.shape[:-1]) + list(features.shape[1:])
        return features.reshape(shape), ceil_div(lengths, self.cepstra.hop)


def _joined(waveform: Tensor, spans: list[list[int]]) -> Tensor:
    pieces = [waveform.narrow(-1, span[0], span[1] - span[0]) for span in spans]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


def _as_tensor(spans: list[list[list[int]]], device: torch.device) -> Tensor:
    most = max([1] + [len(row) for row in spans])
    rows = [row + [[row[-1][1], row[-1][1]]] * (most - len(row)) for row in spans]
    return torch.tensor(rows, dtype=torch.int64, device=device).view(len(spans), most, 2)


def _as_rows(waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Every channel as a float row, each row's samples, and each recording's."""
    require_tensor(waveforms)
    if waveforms.dim() < 2:
        raise ValueError("a waveform must be (..., time), and a batch (batch, ..., time)")
    dtype = torch.float64 if waveforms.dtype == torch.float64 else torch.float32
    channels = to_float(waveforms, dtype).unsqueeze(1).flatten(1, -2)
    samples = row_lengths(channels.select(1, 0), lengths)
    return channels.flatten(0, 1), samples.repeat_interleave(channels.shape[1]), samples
