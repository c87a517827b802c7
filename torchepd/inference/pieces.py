"""A recording as pieces, `(rows, time)` each, mixed and at the rate that a detector takes."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchepd.detectors.base import Detector, to_float
from torchepd.dsp.channels import mix_down
from torchepd.dsp.precision import no_autocast
from torchepd.dsp.resample import Resample
from torchepd.inference.blocks import BLOCK, check_length
from torchepd.io.audio import samples
from torchepd.io.audio.file import AudioFile, piece_length
from torchepd.kernels import offer
from torchepd.kernels.cpu.resample import resample


def file_pieces(
    audio: AudioFile,
    detector: Detector,
    channel: int | str | None = None,
    *,
    keep_pcm: bool = False,
) -> Iterator[Tensor]:
    """`pieces_at` the detector's rate, unless the file is too long for it."""
    check_length(detector, audio.decoder.frames / audio.rate)
    return pieces_at(audio, detector.sample_rate, channel, keep_pcm=keep_pcm)


def pieces_at(
    audio: AudioFile, rate: int, channel: int | str | None = None, *, keep_pcm: bool = False
) -> Iterator[Tensor]:
    """A file at `rate`: the `AudioFile.rows` of its mix (None), one channel, or "each".

    The pieces are float32; with `keep_pcm`, int16 if the file has just those samples.
    """
    own_rate = audio.decoder.decoded_rate
    rows = audio.rows(channel, keep_pcm=keep_pcm and own_rate == rate)
    return resampled(map(torch.from_numpy, rows), own_rate, rate)


def mixed_pieces(channels: Tensor | np.ndarray) -> Iterator[Tensor]:
    """`(channels, time)` as float32 `(1, time)`, cut and mixed just as their file would be."""
    size = piece_length(len(channels))
    for start in range(0, channels.shape[1], size):
        piece = channels[:, start : start + size]
        if isinstance(piece, np.ndarray):
            native = piece.dtype.newbyteorder("=")
            is_usable = piece.flags.writeable and min(piece.strides) >= 0 and piece.dtype == native
            piece = torch.from_numpy(piece if is_usable else np.array(piece, native, order="C"))
        piece = to_float(piece.detach() if piece.requires_grad else piece, torch.float32)
        if len(channels) == 2 and piece.is_cpu:
            yield torch.from_numpy(samples.mix_down(piece.numpy())[None])
        else:
            yield piece if len(channels) == 1 else mix_down(piece.contiguous()).unsqueeze(0)


def resampled(pieces: Iterable[Tensor], rate: int, new_rate: int) -> Iterator[Tensor]:
    """The pieces of the resampled whole. A constant row stays so, though the filter would ring."""
    if rate == new_rate:
        yield from pieces
        return
    levels: Tensor | None = None  # each row's one value so far, or NaN

    def watched(piece: Tensor) -> Tensor:
        nonlocal levels
        if levels is None and piece.shape[1] > 1:
            levels = piece[:, :1]
        if levels is not None and piece.shape[1] and not levels.isnan().all():
            low, high = piece.amin(1, keepdim=True), piece.amax(1, keepdim=True)
            levels = torch.where((low == levels) & (high == levels), levels, torch.nan)
        return piece

    for piece in _filtered(map(watched, pieces), rate, new_rate):
        if levels is not None and not levels.isnan().all():
            piece = torch.where(levels.isnan(), piece, levels)
        yield piece
        del piece  # so that the next one can have its memory


def _filtered(pieces: Iterable[Tensor], rate: int, new_rate: int) -> Iterator[Tensor]:
    held, received, done = None, 0, 0
    for piece in pieces:
        resampler = _resampler(rate, new_rate, piece.device)
        if held is None:
            held = piece
        elif piece.shape[1] < (reach := 4 * resampler.support + rate // new_rate):
            held = torch.cat([held, piece], 1)
        else:  # only the seam is copied
            seam, ready = torch.cat([held, piece[:, :reach]], 1), resampler.ready(received + reach)
            yield _part(resampler, seam, received - held.shape[1], done, ready - done)
            held, done = piece, ready
        received += piece.shape[1]
        offset, ready = received - held.shape[1], resampler.ready(received)
        for first in range(done, ready, BLOCK):
            yield _part(resampler, held, offset, first, min(BLOCK, ready - first))
        done, held = ready, held[:, resampler.span(ready, 1)[0] - offset :].clone()
        del piece  # so that the next one can have its memory
    if held is not None:
        total = -(-received * new_rate // rate)
        yield _part(resampler, held, received - held.shape[1], done, total - done)


@lru_cache(maxsize=16)
def _resampler(rate: int, new_rate: int, device: torch.device) -> Resample:
    return Resample(rate, new_rate).to(device)


@offer(resample)
def _part(resampler: Resample, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
    with no_autocast(rows.device):
        return resampler.block(rows, offset, first, count)
