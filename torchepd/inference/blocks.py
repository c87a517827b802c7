"""Detection in a recording of any length, in bounded memory. Only the frames' results are kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchepd.detectors.base import Detection, Detector
from torchepd.inference.devices import selected

BLOCK = 2**21  # samples: about two minutes at 16 kHz
WHOLE_LIMIT = 3600.0  # seconds, for a method that needs all of a recording at once


def check_length(detector: Detector, seconds: float) -> None:
    """Raise `ValueError` if `detector` would have to hold more than `WHOLE_LIMIT` in memory."""
    if detector.context < 0 and seconds > WHOLE_LIMIT:
        raise ValueError(
            f"longer than {WHOLE_LIMIT / 60:g} minutes, the limit of a detector that needs the "
            "whole recording at once; hybrid takes any length"
        )


def has_own_segments(detector: Detector) -> bool:
    """Whether a subclass has replaced `segments`, which then must be given whole recordings."""
    return getattr(detector.segments, "__func__", None) is not Detector.segments


def windows(
    detector: Detector, pieces: Iterable[Tensor], block: int = BLOCK
) -> Iterator[tuple[Tensor, slice, bool]]:
    """Overlapping `(rows, time)` windows, the frames of each that count, and whether it is last."""
    hop, unit = detector.hop, detector.alignment
    margin = -(-detector.context // unit) * unit
    step = max(block // unit * unit, margin, unit)
    held: list[Tensor] = []
    total = waiting = before = 0  # samples: in all, in no block yet, and held only as context
    for piece in pieces:
        held.append(piece)
        total, waiting = total + piece.shape[1], waiting + piece.shape[1]
        check_length(detector, total / detector.sample_rate)
        while waiting > step + margin and detector.context >= 0 and not has_own_segments(detector):
            window = joined(held)
            held, waiting = [window[:, before + step - margin :]], waiting - step
            kept = slice(before // hop, (before + step) // hop)
            yield window[:, : before + step + margin], kept, False
            before = margin
    window = joined(held)
    held.clear()
    yield window, slice(before // hop, -(-(before + waiting) // hop)), True


def detect_frames(
    detector: Detector,
    pieces: Iterable[Tensor],
    *,
    block: int = BLOCK,
    progress: Callable[[float], object] | None = None,
) -> tuple[Detection, Tensor]:
    """What `detector` gives for the pieces joined, on the CPU, and each row's length in samples.

    Args:
        progress: is told the seconds that are done, after each block but the last.
    """
    probs: list[Tensor] = []
    speech: list[Tensor] = []
    total = 0
    for window, kept, is_last in windows(detector, pieces, block):
        with torch.no_grad():
            found = detector(to_device(window, detector.anchor.device), None, detector.threshold)
        if is_last and not probs:
            return Detection(*(x.cpu() for x in found)), torch.full([len(window)], window.shape[1])
        probs.append(found.probs[:, kept].cpu())
        speech.append(found.speech[:, kept].cpu())
        end = window.shape[1] if is_last else kept.stop * detector.hop
        total += end - kept.start * detector.hop
        if progress and not is_last:
            progress(total / detector.sample_rate)
    lengths = torch.full([len(window)], total)
    frames = detector.frame_count(lengths)
    return Detection(torch.cat(probs, 1), torch.cat(speech, 1), frames), lengths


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
