"""Detection in a recording of any length, in bounded memory.

A recording arrives as pieces, `(rows, time)` each, and passes through generators that mix it,
resample it and judge it block by block. Only the frames' results are kept.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from torchepd.detectors.base import Detection, Detector
from torchepd.dsp.channels import mix_down
from torchepd.dsp.precision import no_autocast
from torchepd.dsp.resample import Resample
from torchepd.inference.devices import selected
from torchepd.io.audio import samples
from torchepd.io.audio.file import AudioFile
from torchepd.kernels import offer
from torchepd.kernels.cpu.resample import resample
from torchepd.segments import Segment
from torchepd.segments.rules import mean_probs

BLOCK = 2**21  # samples: about two minutes at 16 kHz
WHOLE_LIMIT = 3600.0  # seconds, for a method that needs all of a recording at once


def check_length(detector: Detector, seconds: float) -> None:
    """Raise `ValueError` if `detector` would have to hold more than `WHOLE_LIMIT` in memory."""
    if detector.context < 0 and seconds > WHOLE_LIMIT:
        raise ValueError(
            f"longer than {WHOLE_LIMIT / 60:g} minutes, the limit of a detector that needs the "
            "whole recording at once; hybrid takes any length"
        )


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


def mixed(piece: Tensor) -> Tensor:
    """Float32 `(channels, time)` to `(1, time)`."""
    if len(piece) == 2 and piece.device.type == "cpu":
        return torch.from_numpy(samples.mix_down(piece.numpy())[None])
    return mix_down(piece.contiguous()).unsqueeze(0)


def resampled(pieces: Iterable[Tensor], rate: int, new_rate: int) -> Iterator[Tensor]:
    """The pieces of the resampled whole."""
    if rate == new_rate:
        yield from pieces
        return
    held, received, done = None, 0, 0
    for piece in pieces:
        resampler = _resampler(rate, new_rate, piece.device)
        if held is None:
            held = piece
        elif piece.shape[1] < (reach := 4 * resampler.support + rate // new_rate):
            held = torch.cat([held, piece], 1)
        else:  # only the seam is copied
            seam, ready = torch.cat([held, piece[:, :reach]], 1), resampler.ready(received + reach)
            yield _block(resampler, seam, received - held.shape[1], done, ready - done)
            held, done = piece, ready
        received += piece.shape[1]
        offset, ready = received - held.shape[1], resampler.ready(received)
        for first in range(done, ready, BLOCK):
            yield _block(resampler, held, offset, first, min(BLOCK, ready - first))
        done, held = ready, held[:, resampler.span(ready, 1)[0] - offset :].clone()
        del piece  # so that the next one can have its memory
    if held is not None:
        total = -(-received * new_rate // rate)
        yield _block(resampler, held, received - held.shape[1], done, total - done)


def windows(
    detector: Detector, pieces: Iterable[Tensor], block: int = BLOCK
) -> Iterator[tuple[Tensor, slice, bool]]:
    """Overlapping `(rows, time)` windows, the frames of each that count, and whether it is last."""
    hop, unit = detector.hop, detector.alignment
    margin = -(-detector.context // unit) * unit
    step = max(block // unit * unit, margin, unit)
    held: list[Tensor] = []
    total = waiting = before = 0  # samples: in all, not yet judged, and held only as context
    for piece in pieces:
        held.append(piece)
        total, waiting = total + piece.shape[1], waiting + piece.shape[1]
        check_length(detector, total / detector.sample_rate)
        while detector.context >= 0 and waiting > step + margin:
            window = joined(held)
            held, waiting = [window[:, before + step - margin :]], waiting - step
            kept = slice(before // hop, (before + step) // hop)
            yield window[:, : before + step + margin], kept, False
            before = margin
    window = joined(held)
    held.clear()
    yield window, slice(before // hop, -(-(before + waiting) // hop)), True


def judge(
    detector: Detector,
    pieces: Iterable[Tensor],
    *,
    threshold: float | None = None,
    block: int = BLOCK,
) -> tuple[Detection, Tensor]:
    """What `detector` gives for the pieces joined, on the CPU, and each row's length in samples."""
    probs: list[Tensor] = []
    speech: list[Tensor] = []
    total = 0
    for window, kept, is_last in windows(detector, pieces, block):
        with torch.no_grad():
            found = detector(to_device(window, detector.anchor.device), None, threshold)
        if is_last and not probs:
            return Detection(*(x.cpu() for x in found)), torch.full([len(window)], window.shape[1])
        probs.append(found.probs[:, kept].cpu())
        speech.append(found.speech[:, kept].cpu())
        end = window.shape[1] if is_last else kept.stop * detector.hop
        total += end - kept.start * detector.hop
    lengths = torch.full([len(window)], total)
    frames = detector.frame_count(lengths)
    return Detection(torch.cat(probs, 1), torch.cat(speech, 1), frames), lengths


def in_any_row(found: Detection) -> Detection:
    """One row, with speech wherever any has it: for a film's mean and its centre."""
    return Detection(found.probs.amax(0, True), found.speech.any(0, True), found.lengths[:1])


def to_segments(
    detector: Detector,
    found: Detection,
    lengths: Tensor,
    durations: Sequence[float],
    **options: float | None,
) -> list[list[Segment]]:
    """Each row's segments in seconds. `durations` are the rows' before they were resampled."""
    spans = detector.segments_of(found, lengths, **options)
    scores = mean_probs(spans, found.probs, detector.hop).tolist()
    rows: list[list[Segment]] = [[] for _ in durations]
    rate = detector.sample_rate
    for (row, start, end), score in zip(spans.tolist(), scores, strict=True):
        rows[row].append(Segment(start / rate, min(end / rate, durations[row]), score))
    return rows


def joined(pieces: Sequence[Tensor]) -> Tensor:
    """The pieces as one, with no copy of a single piece; none give one empty row."""
    if len(pieces) > 1:
        return torch.cat(list(pieces), 1)
    return pieces[0] if pieces else torch.zeros(1, 0, dtype=torch.float32)


def to_device(rows: Tensor, device: torch.device) -> Tensor:
    """`rows` on `device`. A copy to CUDA goes through pinned memory and does not wait."""
    if device.type == "cuda" and rows.device.type == "cpu":
        with selected(device):
            return rows.contiguous().pin_memory().to(device, non_blocking=True)
    return rows.to(device)


def named(error: Exception, path: str) -> str:
    """What went wrong with a file, in one line that starts with its path."""
    cause = " ".join(str(error).splitlines()).removeprefix(f"{path}: ") or type(error).__name__
    return f"{path}: {cause.removesuffix(' (row 0)')}"


@lru_cache(maxsize=16)
def _resampler(rate: int, new_rate: int, device: torch.device) -> Resample:
    return Resample(rate, new_rate).to(device)


@offer(resample)
def _block(resampler: Resample, rows: Tensor, offset: int, first: int, count: int) -> Tensor:
    with no_autocast(rows.device):
        return resampler.block(rows, offset, first, count)
