"""`Stream`: one stream's audio, in whatever form it comes, to events."""

import math
import os

import numpy as np
import torch
from torch import Tensor

from torchepd.compat import Upgradable
from torchepd.detectors.base import Detector, to_float
from torchepd.inference.layout import MOST_CHANNELS, is_time_first
from torchepd.segments.options import ALWAYS_STORED
from torchepd.streaming.mixer import Mixer
from torchepd.streaming.pcm import Packets, as_bytes, as_samples
from torchepd.streaming.stream_batch import DEFAULT, Event, StreamBatch, option
from torchepd.streaming.utterances import LONGEST, Recorder, Utterance


class Stream(Upgradable):
    """Finds the starts and ends of speech in live audio: those of `detect`, however it is chunked.

    The segment options and `min_level` are also attributes, which can be set between chunks. A
    stream can be pickled, and goes on where it was.

    Args:
        sample_rate: of the chunks, in Hz; by default 16000, or 8000 for µ-law and A-law.
        detector: "hybrid-live" or "discrete-hmm": the name, a checkpoint or the loaded detector.
        threshold, min_speech, min_silence, pad, pad_end, max_speech, min_level: as for `detect`.
        encoding: of chunks that are bytes: "s16le", "s32le", "f32le", "u8", "mulaw" or "alaw". The
            last two also hold for arrays of 8-bit integers.
        channels: interleaved in chunks that are bytes.
        keep_audio: give each utterance's audio in `utterances`. To bound the memory, `max_speech`
            is then 30 s unless set, and no option may be infinite.
        pre_roll: seconds from before its start that an utterance's audio includes.
        early: give an "onset" as soon as the newest audio sounds like speech. The next event is
            then "start" or "cancel", and every start has its onset. It needs "hybrid-live".

    Attributes:
        utterances: with `keep_audio`, one for each end event of the latest `push` or `flush`.

    Example:
        >>> import soundfile, torchepd
        >>> audio, rate = soundfile.read("examples/sample.wav", dtype="int16")
        >>> stream = torchepd.Stream(rate)
        >>> [event.kind for event in stream.push(audio[: 2 * rate])]
        ['start']
        >>> stream.flush()
        [Event(kind='end', time=2.0)]
    """

    threshold = option("threshold")
    min_speech = option("min_speech")
    min_silence = option("min_silence")
    pad = option("pad")
    pad_end = option("pad_end")
    max_speech = option("max_speech")
    min_level = option("min_level")

    _is_time_first = False  # whether the latest chunk was `(time, channels)`

    def __init__(
        self,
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
        channels: int = 1,
        keep_audio: bool = False,
        pre_roll: float = 0.3,
        early: bool = False,
    ) -> None:
        self._batch = StreamBatch(
            1,
            sample_rate,
            detector=detector,
            threshold=threshold,
            min_speech=min_speech,
            min_silence=min_silence,
            pad=pad,
            pad_end=pad_end,
            max_speech=max_speech,
            min_level=min_level,
            encoding=encoding,
            early=early,
        )
        self._detector = self._batch._detector
        self._packets = Packets(encoding, channels)
        self._known_channels: int | None = None
        self._mixer = Mixer(self.sample_rate)
        self._recorder = Recorder(self.sample_rate, pre_roll) if keep_audio else None
        self.utterances: list[Utterance] = []
        if keep_audio:
            if max_speech is None and math.isinf(self.max_speech):
                self.max_speech = LONGEST
            for name in (*ALWAYS_STORED, "pad_end"):
                self._check_bounded(name, getattr(self, name))

    @property
    def sample_rate(self) -> int:
        """Of the chunks, in Hz."""
        return self._batch.sample_rate

    @property
    def encoding(self) -> str:
        """As given to the constructor."""
        return self._batch.encoding

    @property
    def probability(self) -> float:
        """The probability of speech in the latest frame decided; 0 before any."""
        return float(self._batch.probabilities[0])

    @property
    def open_utterance(self) -> Utterance | None:
        """With `keep_audio`, the utterance that has started but not ended, as it stands.

        Its audio only grows, from the start that it will have in `utterances`. It can run past
        the end that it will have there.
        """
        if not self._recorder:
            raise ValueError("open_utterance needs a Stream with keep_audio=True")
        return self._recorder.so_far() if self._batch._tracker.is_open(0) else None

    def push(self, chunk: Tensor | np.ndarray | bytes) -> list[Event]:
        """Take any number of samples, and give the events now certain.

        Args:
            chunk: `(time,)`, `(time, channels)` or `(channels, time)`, float or integer PCM; or
                bytes, which may end within a sample. Channels are averaged; if they cancel each
                other out, there is a warning.

        Raises:
            ValueError: the shape is wrong, or a sample is NaN or infinite. The chunk is not taken.
        """
        self.utterances = []
        rest, layout = self._packets.rest, (self._known_channels, self._is_time_first)
        if isinstance(chunk, (Tensor, np.ndarray)):
            samples = as_samples(chunk, self._batch._encoding)
            if samples.dim() == 1:
                samples = samples.unsqueeze(0)
            else:
                samples, layout = self._channels_first(samples)
        else:
            whole, rest = self._packets.unpack(as_bytes(chunk))
            samples = as_samples(whole, self.encoding)
        if samples.shape[0] > 1:
            samples = self._mixer.mix(samples)
        events = [event for _, event in self._batch._advance(samples)]
        self._packets.rest, (self._known_channels, self._is_time_first) = rest, layout
        if self._recorder:
            self._recorder.add(to_float(samples[0].detach(), torch.float32).cpu().numpy())
            self.utterances = self._recorder.cut(events)
            self._recorder.forget(self._batch._earliest_start(0))
        return events

    def flush(self) -> list[Event]:
        """End the audio and give its last events. The next `push` begins anew, at time 0."""
        events = [event for _, event in self._batch.flush()]
        self._packets.rest, self._known_channels = b"", None
        self._mixer = Mixer(self.sample_rate)
        if self._recorder:
            self.utterances = self._recorder.cut(events)
            self._recorder.restart()
        return events

    def _channels_first(self, samples: Tensor) -> tuple[Tensor, tuple[int | None, bool]]:
        """`(channels, time)`, and the layout to remember: it tells which axis of a short chunk
        holds the channels.
        """
        if samples.dim() == 2:
            rows, columns = samples.shape
            known = self._known_channels or self._packets.channels
            if (self._known_channels or known > 1) and known in (rows, columns):
                is_turned = self._is_time_first if rows == columns else columns == known
            else:
                is_turned = is_time_first(rows, columns) or (columns == 1 and known > 1)
            channels, time = (columns, rows) if is_turned else (rows, columns)
            if 1 <= channels <= MOST_CHANNELS:
                if is_turned or time > 1:
                    return samples.t() if is_turned else samples, (channels, is_turned)
                return samples, (self._known_channels, self._is_time_first)
        wanted = "(time,), (time, channels) or (channels, time)"
        raise ValueError(f"a chunk must be {wanted}, not {list(samples.shape)}")

    def _change(self, name: str, value: float) -> None:
        self._check_bounded(name, value)
        setattr(self._batch, name, value)

    def _check_bounded(self, name: str, value: float) -> None:
        if self._recorder and value == math.inf:
            raise ValueError(f"with keep_audio, {name} must be finite, or memory has no bound")
