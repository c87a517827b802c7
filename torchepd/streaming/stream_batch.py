"""`StreamBatch`: chunks of several streams in, events out."""

import math
import numbers
import os
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchepd.compat import Upgradable
from torchepd.detectors.base import Detector
from torchepd.dsp.precision import no_autocast
from torchepd.inference.configure import configured
from torchepd.segments.options import given_options
from torchepd.segments.rules import check_options
from torchepd.streaming.floor import Floor
from torchepd.streaming.pcm import as_samples, usual_rate
from torchepd.streaming.step import require_early, shared_step
from torchepd.streaming.tracker import Tracker, rules_of

DEFAULT = "hybrid-live"


class Event(NamedTuple):
    """`kind` is "start" or "end"; `time` is where, in seconds since the stream began.

    With `early`, there are also "onset" and "cancel". No start that follows lies before their time.
    """

    kind: str
    time: float


def option(name: str) -> Any:
    """A segment option as a property, for a class with a `_detector` and a `_change`."""
    return property(
        lambda self: getattr(self._detector, name),
        lambda self, value: self._change(name, value),
        doc=f"`{name}`, as for `detect`. A new value holds from the next `push` on.",
    )


class StreamBatch(Upgradable):
    """`size` streams that advance together, in one batched call.

    Events come as `(row, event)`, in order for each row. An option that is changed holds for all.

    Args:
        size: the number of streams.
        sample_rate, detector, encoding, early: as for `Stream`.
        threshold, min_speech, min_silence, pad, pad_end, max_speech: as for `torchepd.detect`.
        min_level: likewise. A row that waits for the floor delays all rows, by up to 0.2 s.
    """

    threshold = option("threshold")
    min_speech = option("min_speech")
    min_silence = option("min_silence")
    pad = option("pad")
    pad_end = option("pad_end")
    max_speech = option("max_speech")
    min_level = option("min_level")

    _state: list[Tensor]
    _floor: Floor | None
    _tracker: Tracker
    _received: int
    _latest: np.ndarray
    _hints: np.ndarray  # of the frames that the floor holds back

    def __init__(
        self,
        size: int,
        sample_rate: int | None = None,
        *,
        detector: str | os.PathLike[str] | Detector = DEFAULT,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
        pad_end: float | None = None,
        max_speech: float | None = None,
        min_level: float | None = None,
        encoding: str = "s16le",
        early: bool = False,
    ) -> None:
        if not isinstance(size, int) or size < 1:
            raise ValueError(f"size must be a whole number of streams, 1 or more, not {size!r}")
        usual = usual_rate(encoding)
        self._size, self._encoding, self._early = size, encoding, early
        self._sample_rate = usual if sample_rate is None else sample_rate
        self._detector = configured(detector, **given_options(locals()))
        self._prepare()
        if early:
            require_early(self._detector, "onsets")
        self._restart()

    @property
    def size(self) -> int:
        """The number of streams."""
        return self._size

    @property
    def sample_rate(self) -> int:
        """Of the chunks, in Hz."""
        return self._sample_rate

    @property
    def encoding(self) -> str:
        """As given to the constructor."""
        return self._encoding

    @property
    def probabilities(self) -> np.ndarray:
        """`(size,)`, each row's probability of speech in the latest frame settled; 0 before any."""
        return self._latest[:, -1].copy()

    def push(self, chunks: Tensor | np.ndarray) -> list[tuple[int, Event]]:
        """Take `chunks`, `(size, time)` float or integer PCM, and give the events now certain.

        Raises:
            ValueError: the shape is wrong, or a sample is NaN or infinite. No stream has advanced.
        """
        return self._advance(as_samples(chunks, self._encoding))

    def flush(self, row: int | None = None) -> list[tuple[int, Event]]:
        """End one `row`, or all, and give the last events. A new one begins there, at time 0.

        A row that begins while others run shares their grid of frames, so its times can differ
        from a `Stream`'s by a frame or two.
        """
        if row is not None and not 0 <= row < self.size:
            raise ValueError(f"row must lie between 0 and {self.size - 1}, not {row}")
        rows = range(self.size) if row is None else [row]
        with torch.inference_mode(), no_autocast(self._device):
            state = self._state if row is None else self._step.take(self._state, row)
            found, samples = self._step.advance_to_end(state)
        probs = found.cpu().numpy()
        if self._floor:
            own = slice(rows[0], rows[-1] + 1)
            probs = self._floor.finish(own, samples.cpu().numpy(), probs, self.min_level)
            if self._early:
                self._hints[own] = False
        length = -(-self._received * self._rate // self.sample_rate)
        events = []
        for at, index in enumerate(rows):
            edges = self._tracker.finish(index, probs[at], probs[at] > self.threshold, length)
            duration = (self._received - self._began[index]) / self.sample_rate
            self._began[index] = self._received
            if duration >= 0.05:  # offline, anything shorter is never speech
                events += [(index, Event(e[1], min(e[2] / self._rate, duration))) for e in edges]
        if row is None or self.size == 1:
            self._restart()
        else:
            self._latest = self._latest[:, -1:].copy()
            self._latest[row] = 0.0
        return events

    def __getstate__(self) -> dict[str, Any]:
        """The step is made again from the detector, and a view would bring a whole chunk along."""
        kept = {name: value for name, value in vars(self).items() if name != "_step"}
        return kept | {"_state": [part.clone() for part in self._state]}

    def __setstate__(self, kept: dict[str, Any]) -> None:
        super().__setstate__(kept)
        self._prepare()
        self._start_floor()

    def _advance(self, chunks: Tensor) -> list[tuple[int, Event]]:
        if self._autocast_kind and torch.is_autocast_enabled(self._autocast_kind):
            with no_autocast(self._device):
                return self._advance(chunks)
        if chunks.device != self._device:
            if chunks.dtype == torch.float64:  # which not every device has
                chunks = chunks.to(self._detector.anchor.dtype)
            chunks = chunks.to(self._device)
        with torch.inference_mode():
            probs, early, samples = self._step.advance(chunks, self._state)
        self._received += chunks.shape[1]
        latest = probs.numpy() if probs.is_cpu else probs.cpu().numpy()
        hints = early.numpy(force=True) > 0.0 if self._early else None
        if self._floor:
            latest, hints = self._above(self._floor, samples.cpu().numpy(), latest, hints)
        if latest.shape[1] == 0:
            return []
        self._latest = latest
        edges = self._tracker.advance(latest, latest > self._detector.threshold, hints)
        return [(row, Event(kind, at / self._rate)) for row, kind, at in edges]

    def _above(
        self, floor: Floor, samples: np.ndarray, probs: np.ndarray, hints: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The frames that the floor lets go. A hint cannot wait, so it must be loud itself."""
        floor.add(samples)
        if hints is not None:
            loud = floor.loud(hints.shape[1], self._step.core.trail, self.min_level)
            hints = np.concatenate([self._hints, hints & loud], 1)
        # Only a cut cares how unlike speech a pause is.
        unimportant = self.threshold if self.max_speech == math.inf else 0.0
        probs = floor.advance(probs, self.min_level, unimportant)
        if hints is not None:
            hints, self._hints = np.split(hints, [probs.shape[1]], 1)
        return probs, hints

    def _earliest_start(self, row: int) -> float:
        """The time of the open segment's start; without one, a time that no start will precede."""
        return self._tracker.earliest_start(row) / self._rate

    def _change(self, name: str, value: Any) -> None:
        if (name, value) == ("min_level", None):
            value = -math.inf
        if isinstance(value, numbers.Real):
            value = float(value)
        elif (name, value) != ("pad_end", None):
            raise TypeError(f"{name} must be a number, not {value!r}")
        check_options({name: value})
        setattr(self._detector, name, value)
        self._start_floor()
        self._tracker.change(rules_of(self._detector))

    def _prepare(self) -> None:
        self._step = shared_step(self._detector, self.sample_rate)
        self._device, self._rate = self._detector.anchor.device, self._detector.sample_rate
        kind = self._device.type
        self._autocast_kind = kind if torch.amp.is_autocast_available(kind) else ""

    def _restart(self) -> None:
        with torch.inference_mode():
            self._state = self._step.initial_state(self.size)
        self._tracker = Tracker(self.size, rules_of(self._detector), self._early)
        self._received = 0
        self._began = [0] * self.size
        self._latest = np.zeros((self.size, 1), np.float32)
        self._floor, self._hints = None, np.zeros((self.size, 0), bool)
        self._start_floor()

    def _start_floor(self) -> None:
        if self._floor is None and self.min_level > -math.inf:
            received, settled = self._step.resample.ready(self._received), self._tracker.frames
            self._floor = Floor(self.size, self._detector.hop, self._rate, received, settled)
