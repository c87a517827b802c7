"""What all detectors share: input checks, tiling, and the step from frames to segments."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchepd.detectors.model import Model
from torchepd.dsp.lengths import checked_lengths, like_lengths, require_tensor
from torchepd.dsp.level import near_level
from torchepd.dsp.padding import ceil_div, fill_padding, inside, on_host
from torchepd.dsp.precision import autocasting
from torchepd.segments.options import OPTIONS
from torchepd.segments.rules import apply_rules, check_options


class Detection(NamedTuple):
    """Frame `i` covers samples `[i * hop, (i + 1) * hop)`; frames past a row's length are zero.

    Attributes:
        probs: `(batch, frames)`, how speech-like each frame is, from 0 to 1.
        speech: `(batch, frames)` bool, the decision before minimum lengths and padding.
        lengths: `(batch,)` int64, the frames of each row.
    """

    probs: Tensor
    speech: Tensor
    lengths: Tensor


def to_float(pcm: Tensor, dtype: torch.dtype) -> Tensor:
    """Samples as `dtype`, integer PCM being scaled to [-1, 1)."""
    if pcm.is_floating_point():
        return pcm if pcm.dtype == dtype else pcm.to(dtype)
    if pcm.is_complex() or pcm.dtype == torch.bool:
        raise ValueError("audio must be real floating point or integer PCM")
    if pcm.element_size() == 8:  # mostly narrower PCM by accident, which would be mute
        raise ValueError("64-bit integers are no PCM; convert them to int16, int32 or float")
    scaled = pcm.to(dtype) / 2.0 ** (8 * pcm.element_size() - 1)
    return scaled if pcm.is_signed() else scaled - 1.0


def require_finite(values: Tensor) -> None:
    """Raise for the first row of `(batch, n)` that holds NaN."""
    if math.isnan(float(values.detach().sum())):
        row = int(values.sum(1).isnan().long().argmax())
        raise ValueError(f"audio holds NaN or infinity (row {row})")


def _any_under(lengths: Tensor, size: int) -> bool:
    """Whether a row may be shorter than `size`. A short clip has no time for needless masks."""
    if not on_host(lengths):
        return True
    sizes: list[int] = lengths.tolist()
    return len(sizes) > 0 and min(sizes) < size


def _listed(spans: Tensor) -> list[float]:
    return torch.jit.annotate(list[float], spans.view(-1).tolist())


class Detector(Model):
    """Finds speech in a padded batch. `torchepd.load` makes one; a method subclasses it.

    Args:
        options: the method's own defaults for the segment options below.

    Attributes:
        sample_rate: the rate of the waveforms that it takes, in Hz.
        hop: samples a frame.
        threshold, min_speech, min_silence, pad, max_speech: the defaults of `segments`.
        pad_end: likewise; None makes it follow `pad`.
        min_level: dBFS; what is quieter is no speech.
        max_chunk, min_chunk: seconds; with a finite `max_chunk`, segments are grouped into chunks.
        credits: the data that its weights were trained on.
        context, alignment: samples. A frame's result depends on `context` to either side, or, if
            that is -1, on the whole recording. Blocks that start at multiples of `alignment` and
            overlap by `context` give the result of the whole.
        tile: on the CPU, about this many samples are scored at a time, to stay in the cache.

    Example:
        >>> import torch, torchepd
        >>> detector = torchepd.load()
        >>> waveforms, lengths = torch.zeros(2, 16000), torch.tensor([16000, 8000])
        >>> probs, speech, frames = detector(waveforms, lengths)
        >>> probs.shape, frames
        (torch.Size([2, 100]), tensor([100,  50]))
        >>> detector.segments(waveforms, lengths).shape
        torch.Size([0, 3])
    """

    threshold: float
    min_speech: float
    min_silence: float
    pad: float
    pad_end: float | None
    max_speech: float
    min_level: float
    max_chunk: float
    min_chunk: float

    def __init__(
        self,
        *,
        sample_rate: int,
        hop: int,
        context: int = -1,
        alignment: int = 0,
        tile: int = 400_000,
        **options: float,
    ) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.hop = hop
        self.context = context
        self.alignment = alignment or hop
        self.tile = tile
        if unknown := options.keys() - OPTIONS.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        vars(self).update({name: option.default for name, option in OPTIONS.items()} | options)
        # Follows `.to()`, so a detector without weights has a device and a dtype too.
        self.anchor: Tensor
        self.register_buffer("anchor", torch.zeros(1), persistent=False)

    def score(self, waveforms: Tensor, lengths: Tensor) -> Tensor:
        """What `decide` needs of each frame, `(batch, ceil(time / hop), any)`.

        Args:
            waveforms: `(batch, time)`, float, zero past each row's length; time is at least 1.
            lengths: `(batch,)` samples, each at least 1.
        """
        raise NotImplementedError

    def decide(self, scores: Tensor, frames: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        """`probs` and `speech`, both `(batch, frames)`, from scores that are zero past `frames`."""
        raise NotImplementedError

    def forward(
        self, waveforms: Tensor, lengths: Tensor | None = None, threshold: float | None = None
    ) -> Detection:
        """Decide on each frame.

        NaN or infinity raises on the CPU. Elsewhere raising would stall the device, so such a
        row's `probs` are NaN, and `segments` raises.

        Args:
            waveforms: `(batch, time)` at `sample_rate`, float or integer PCM.
            lengths: `(batch,)` samples of each row; what lies past them is ignored.
            threshold: between 0 and 1; higher finds less speech.
        """
        if not torch.jit.is_scripting():
            require_tensor(waveforms)
            if autocasting(waveforms):  # half precision cannot hold spectra or log-likelihoods
                with torch.autocast(waveforms.device.type, enabled=False):
                    return Detector.forward(self, waveforms, lengths, threshold)
        chosen = self.threshold if threshold is None else threshold
        given: dict[str, float | None] = {"threshold": chosen, "min_level": self.min_level}
        check_options(given)
        samples = self.checked_lengths(waveforms, lengths)
        probs, speech, frames = self._frames(waveforms, samples, chosen)
        if self.min_level != float("-inf") and probs.numel() > 0:
            floats = to_float(waveforms.detach(), self.anchor.dtype)
            loud = near_level(floats, samples, self.hop, self.sample_rate, self.min_level)
            probs, speech = probs * loud, speech & loud
        return Detection(probs, speech, frames)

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
        """Speech as `(n, 3)` int64: row, start sample, end sample (half-open), sorted and apart.

        Args:
            waveforms, lengths, threshold: as for `forward`.
            min_speech: seconds; shorter speech is dropped.
            min_silence: seconds; shorter pauses are bridged.
            pad: seconds added at both ends of each segment.
            max_speech: seconds; longer segments are cut where they are least speech-like.
            pad_end: seconds added at the end, in place of `pad`.
        """
        with torch.no_grad():
            if torch.jit.is_scripting():
                found = self.forward(waveforms, lengths, threshold)
            else:  # with the hooks
                found = self(waveforms, lengths, threshold)
        samples = self.checked_lengths(waveforms, lengths)
        return self.segments_of(found, samples, min_speech, min_silence, pad, max_speech, pad_end)

    @torch.jit.export
    def segments_of(
        self,
        found: Detection,
        lengths: Tensor,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
        max_speech: float | None = None,
        pad_end: float | None = None,
    ) -> Tensor:
        """`segments` for frames already found; `lengths` is `(batch,)` samples."""
        options: dict[str, float | None] = {
            "min_speech": self.min_speech if min_speech is None else min_speech,
            "min_silence": self.min_silence if min_silence is None else min_silence,
            "pad": self.pad if pad is None else pad,
            "pad_end": self.pad_end if pad is None and pad_end is None else pad_end,
            "max_speech": self.max_speech if max_speech is None else max_speech,
            "max_chunk": self.max_chunk,
            "min_chunk": self.min_chunk,
        }
        require_finite(found.probs)
        return apply_rules(found.speech, found.probs, lengths, self.hop, self.sample_rate, options)

    def frame_count(self, samples: Tensor) -> Tensor:
        """Frames that cover `samples`."""
        return ceil_div(samples, self.hop)

    def checked_lengths(self, waveforms: Tensor, lengths: Tensor | None) -> Tensor:
        """Each row's samples, int64 on the waveforms' device, once both arguments make sense."""
        if waveforms.dim() != 2:
            raise ValueError(f"waveforms must be (batch, time), not {list(waveforms.shape)}")
        if waveforms.device != self.anchor.device:
            raise ValueError(
                f"the waveforms are on {waveforms.device}, the detector on {self.anchor.device}"
            )
        return checked_lengths(lengths, waveforms, "samples")

    def _frames(
        self, waveforms: Tensor, samples: Tensor, threshold: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The fields of a `Detection`, for checked arguments."""
        batch, time = waveforms.shape
        width, is_padded = (time + self.hop - 1) // self.hop, _any_under(samples, time)
        frames = self.frame_count(samples) if is_padded else torch.full_like(samples, width)
        if batch == 0 or time == 0:
            nothing = self.anchor.new_zeros(batch, width)
            return nothing, nothing > 0, frames
        scores, spans = self._score_in_tiles(waveforms, samples, width)
        probs, speech = self.decide(scores, frames.clamp(min=1) if is_padded else frames, threshold)
        shortest = self.sample_rate // 20
        if is_padded or time < shortest or min(_listed(spans)) == 0.0:
            keep = inside(probs, frames) & (spans > 0) & (samples >= shortest).unsqueeze(1)
            probs = torch.where(keep, probs, 0.0) + spans * 0.0  # hands a broken row's NaN on
            speech = speech & keep
        return probs, speech, frames

    def _score_in_tiles(
        self, waveforms: Tensor, lengths: Tensor, width: int
    ) -> tuple[Tensor, Tensor]:
        """Each row's scores, `width` frames of them, and its span as `_cleared` gives it."""
        groups: list[Tensor] = []  # without any, all rows make one tile, as they lie
        back = lengths
        if on_host(waveforms) and (waveforms.shape[0] > 1 or int(lengths) < waveforms.shape[1]):
            groups, back = like_lengths(lengths, self.tile)  # to spend little time on padding
        scores: list[Tensor] = []
        spans: list[Tensor] = []
        for index in range(max(len(groups), 1)):
            tile = groups[index] if len(groups) > 0 else None
            samples = lengths if tile is None else lengths[tile]
            rows, span = self._cleared(waveforms, samples, tile)
            if on_host(span) and not math.isfinite(sum(_listed(span))):
                require_finite(self._cleared(waveforms, lengths)[1] * 0.0)  # names the first row
            scores.append(self._score_rows(rows, samples))
            spans.append(span)
        if len(groups) == 0:
            return scores[0], spans[0]
        scores = [nn.functional.pad(part, [0, 0, 0, width - part.shape[1]]) for part in scores]
        return torch.cat(scores).index_select(0, back), torch.cat(spans).index_select(0, back)

    def _cleared(
        self, rows: Tensor, lengths: Tensor, tile: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Float rows with zero padding; and `(batch, 1)` spans, 0 if constant, NaN if broken.

        Args:
            tile: the rows to take, longest first; by default all. `lengths` are theirs.
        """
        if tile is not None:
            if int(lengths[-1]) >= 4096:  # on long rows, slices beat masks
                return self._sliced(rows, tile, lengths)
            rows = rows[:, : max(int(lengths[0]), 1)].index_select(0, tile)
        own = rows = to_float(rows, self.anchor.dtype).contiguous()
        if _any_under(lengths, rows.shape[1]):
            within = inside(rows, lengths)
            first = torch.where(within[:, :1], rows[:, :1], 0.0)  # an empty row has only padding
            own, rows = torch.where(within, rows, first), torch.where(within, rows, 0.0)
        return rows, (own.amax(1, keepdim=True) - own.amin(1, keepdim=True)).detach()

    def _sliced(self, waveforms: Tensor, tile: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        rows: list[int] = tile.tolist()
        sizes: list[int] = lengths.tolist()
        zeros = self.anchor.new_zeros(sizes[0] - sizes[-1])
        parts: list[Tensor] = []
        for at, size in enumerate(sizes):  # unlike `pad_sequence`, this writes each sample once
            parts += [to_float(waveforms[rows[at], :size], zeros.dtype), zeros[: sizes[0] - size]]
        spans = torch.stack([row.amax() - row.amin() for row in parts[::2]]).detach()
        return torch.cat(parts).view(len(tile), sizes[0]), spans.unsqueeze(1)

    def _score_rows(self, rows: Tensor, lengths: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if autocasting(rows):  # some methods score outside `forward`
                with torch.autocast(rows.device.type, enabled=False):
                    return self._score_rows(rows, lengths)
        is_padded = _any_under(lengths, rows.shape[1])
        lengths = lengths.clamp(min=1) if is_padded else lengths
        scores = self.score(rows, lengths)
        return fill_padding(scores, self.frame_count(lengths)) if is_padded else scores
