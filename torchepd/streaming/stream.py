"""`Stream` and `StreamBatch`: chunks of audio in, events out."""

import os
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchepd.configure import configured
from torchepd.detectors.base import Detector, require_finite, to_float
from torchepd.scripting import plain_error, script
from torchepd.segments import to_samples
from torchepd.streaming.step import Step
from torchepd.streaming.tracker import Edge, Rules, Tracker

DEFAULT = "hybrid-live"
MOST_CHANNELS = 32  # more, and the chunk is surely (time, channels)


class Event(NamedTuple):
    """`kind` is "start" or "end"; `time` is where, in seconds since the stream began."""

    kind: str
    time: float


class StreamBatch:
    """`size` streams that advance together, in one batched call.

    The other arguments are `Stream`'s. Events come as `(row, event)`, in order for each row.
    """

    _state: list[Tensor]
    _tracker: Tracker
    _received: int

    def __init__(
        self,
        size: int,
        sample_rate: int = 16000,
        *,
        detector: str | os.PathLike[str] | Detector = DEFAULT,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
        max_speech: float | None = None,
    ) -> None:
        if not isinstance(size, int) or size < 1:
            raise ValueError(f"size must be a whole number of streams, 1 or more, not {size!r}")
        model = configured(detector, threshold, min_speech, min_silence, pad, max_speech)
        self.size, self.sample_rate = size, sample_rate
        with torch.autocast(model.anchor.device.type, enabled=False):
            self._step = script(Step(model, sample_rate))  # a third faster on one stream
            self._compile()
        self._device, self._rate = model.anchor.device, model.sample_rate
        seconds = (model.min_speech, model.min_silence, model.pad, model.max_speech)
        self._rules = Rules(model.hop, *(to_samples(value, self._rate) for value in seconds))
        self._restart()

    def push(self, chunks: Tensor | np.ndarray) -> list[tuple[int, Event]]:
        """Take `(size, time)` samples, float or integer PCM, and give the events now certain.

        Raises:
            ValueError: the shape is wrong, or a sample is NaN or infinite. No stream has advanced.
        """
        chunks = _as_tensor(chunks)
        if chunks.device != self._device:
            chunks = chunks.to(self._device)
        if torch.is_autocast_enabled(self._device.type):
            with torch.autocast(self._device.type, enabled=False):
                return self.push(chunks)
        try:
            with torch.inference_mode():
                probs, speech, self._state = self._step.forward(chunks, self._state)
        except torch.jit.Error as error:
            raise plain_error(error) from None
        self._received += chunks.shape[1]
        if probs.shape[1] == 0:
            return []
        if not probs.is_cpu:
            probs, speech = probs.cpu(), speech.cpu()
            require_finite(probs)
        return self._events(self._tracker.advance(probs.numpy(), speech.numpy()))

    def flush(self, row: int | None = None) -> list[tuple[int, Event]]:
        """End one stream, or all, and give the last events. A new one begins there, at time 0.

        A row that begins while others run shares their grid of frames, so its times can differ
        from a `Stream`'s by a frame or two.
        """
        if row is not None and not 0 <= row < self.size:
            raise ValueError(f"row must lie between 0 and {self.size - 1}, not {row}")
        rows = range(self.size) if row is None else [row]
        with torch.inference_mode(), torch.autocast(self._device.type, enabled=False):
            state = self._state if row is None else self._step.take(self._state, row)
            probs, speech = (part.cpu().numpy() for part in self._step.finish(state))
        length = -(-self._received * self._rate // self.sample_rate)
        events = []
        for at, index in enumerate(rows):
            edges = self._tracker.finish(index, probs[at], speech[at], length)
            duration = (self._received - self._began[index]) / self.sample_rate
            self._began[index] = self._received
            if duration >= 0.05:  # offline, anything shorter is never speech
                events += [(index, Event(e[1], min(e[2] / self._rate, duration))) for e in edges]
        if row is None or self.size == 1:
            self._restart()
        return events

    def _compile(self) -> None:
        """Spare the first chunk a wait. The optimiser would take longer still, and gain nothing."""
        with torch.inference_mode(), torch.jit.optimized_execution(False):
            state = self._step.initial_state(1)
            silence = self._step.anchor.new_zeros(1, self._step.sample_rate // 2)
            state = self._step.forward(silence, state)[2]
            self._step.finish(self._step.take(state, 0))

    def _restart(self) -> None:
        with torch.inference_mode():
            self._state = self._step.initial_state(self.size)
        self._tracker = Tracker(self.size, self._rules)
        self._received = 0
        self._began = [0] * self.size

    def _events(self, edges: list[Edge]) -> list[tuple[int, Event]]:
        return [(row, Event(kind, at / self._rate)) for row, kind, at in edges]


class Stream:
    """Finds the starts and ends of speech in live audio: those of `detect`, however it is chunked.

    Args:
        sample_rate: of the chunks, in Hz.
        detector: "hybrid-live" or "discrete-hmm": the name, a checkpoint or the loaded detector.
        threshold, min_speech, min_silence, pad, max_speech: as for `detect`.
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        detector: str | os.PathLike[str] | Detector = DEFAULT,
        threshold: float | None = None,
        min_speech: float | None = None,
        min_silence: float | None = None,
        pad: float | None = None,
        max_speech: float | None = None,
    ) -> None:
        model = configured(detector, threshold, min_speech, min_silence, pad, max_speech)
        self._batch = StreamBatch(1, sample_rate, detector=model)
        self.sample_rate = sample_rate

    def push(self, chunk: Tensor | np.ndarray | bytes) -> list[Event]:
        """Take any number of samples, and give the events now certain.

        Args:
            chunk: `(time,)` or `(channels, time)`, float or integer PCM; channels are averaged.
                Bytes are 16-bit little-endian mono.

        Raises:
            ValueError: the shape is wrong, or a sample is NaN or infinite. The chunk is not taken.
        """
        if isinstance(chunk, bytes | bytearray | memoryview):
            if memoryview(chunk).nbytes % 2:
                raise ValueError("bytes must hold a whole number of 16-bit samples")
            chunk = np.frombuffer(chunk, "<i2")
        samples = _as_tensor(chunk)
        if samples.dim() == 1:
            samples = samples.unsqueeze(0)
        elif samples.dim() == 2 and 1 <= samples.shape[0] <= MOST_CHANNELS:
            samples = to_float(samples, torch.float32).mean(0, keepdim=True)
        else:
            raise ValueError(
                f"a chunk must be (time,) or (channels, time), not {list(samples.shape)}"
            )
        return [event for _, event in self._batch.push(samples)]

    def flush(self) -> list[Event]:
        """End the audio and give its last events. The next `push` begins anew, at time 0."""
        return [event for _, event in self._batch.flush()]


def _as_tensor(samples: Tensor | np.ndarray) -> Tensor:
    if isinstance(samples, Tensor):
        return samples
    if not isinstance(samples, np.ndarray):
        raise TypeError(f"audio must be a tensor or an array, not {type(samples).__name__}")
    if not (samples.flags.writeable and samples.flags.c_contiguous and samples.dtype.isnative):
        samples = samples.astype(samples.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(samples)
