"""Batches of recordings of like length, with silence around them and noise over them."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchepd.training.recordings import Recording

SILENCE, SPEECH, UNKNOWN = 0, 1, -1


class Batch(NamedTuple):
    """Padded rows.

    Attributes:
        waveforms: `(batch, time)` float32, zero past `lengths`, `(batch,)`.
        labels: `(batch, time)` int8: `SILENCE`, `SPEECH`, or `UNKNOWN` within an unlabelled
            recording and in the padding.
        indices: `(batch,)`, each row's place in `RecordingData.recordings`.
        offsets: `(batch,)` samples of silence that were put before each recording.
    """

    waveforms: Tensor
    lengths: Tensor
    labels: Tensor
    indices: Tensor
    offsets: Tensor

    def frame_labels(self, hop: int) -> Tensor:
        """`(batch, ceil(time / hop))`: the label at each frame's middle."""
        starts = torch.arange(0, self.labels.shape[1], hop, device=self.labels.device)
        lengths = self.lengths.unsqueeze(1)
        labels = self.labels.gather(1, torch.minimum(starts + hop // 2, lengths - 1))
        return labels.masked_fill(starts >= lengths, UNKNOWN)


class RecordingData(lightning.LightningDataModule):
    """Seeded batches of `recordings`. Iterating over it gives the first epoch's.

    Args:
        recordings: as `load_recordings` gives them.
        sample_rate: theirs, in Hz.
        noise: audio without speech, at `sample_rate` too. Without any, the noise is white.
        snr: the range in dB from which each row's SNR is drawn; None adds no noise. It is measured
            over the speech, or over all of an unlabelled recording.
        white: the share of rows that get white noise although `noise` is given.
        silence: the range in seconds of what is added at each end, before the noise is.
        batch_seconds: the most audio in a batch, padding included.
        max_seconds: longer recordings are cut into equal pieces.
        vary: draw new silences and noise in each epoch.
        seed: fixes the order, the silences and the noise.
    """

    def __init__(
        self,
        recordings: Sequence[Recording],
        sample_rate: int,
        *,
        noise: Sequence[np.ndarray] = (),
        snr: tuple[float, float] | None = None,
        white: float = 0.0,
        silence: tuple[float, float] = (0.0, 0.0),
        batch_seconds: float = 60.0,
        max_seconds: float = 30.0,
        vary: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not recordings:
            raise ValueError("there are no recordings to train on")
        if snr is not None and not -math.inf < snr[0] <= snr[1] < math.inf:
            raise ValueError(f"snr must be a finite range in dB, lowest first, not {snr}")
        if not 0 <= silence[0] <= silence[1] < math.inf:
            raise ValueError(f"silence must be a range of seconds, shortest first, not {silence}")
        if len(noise) and snr is None:
            raise ValueError("noise needs an snr to be mixed at")
        if not (batch_seconds > 0 and max_seconds > 0):
            raise ValueError("batch_seconds and max_seconds must be above 0")
        self.recordings = [p for r in recordings for p in _pieces(r, sample_rate, max_seconds)]
        self.sample_rate, self.batch_seconds = sample_rate, batch_seconds
        self.noise = [(clip, level) for clip in noise if (level := _rms(clip)) > 0]
        if len(noise) and not self.noise:
            raise ValueError("the noise recordings are all silent")
        self.snr, self.white, self.silence = snr, white, silence
        self.vary, self.seed = vary, seed

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()

    def batches(self, epoch: int = 0, rank: int = 0, devices: int = 1) -> Iterator[Batch]:
        """One device's share of an epoch. A few batches repeat, so that all shares are equal."""
        buckets = self.buckets()
        order = np.random.default_rng([self.seed, epoch]).permutation(len(buckets))
        order = np.resize(order, math.ceil(len(order) / devices) * devices)
        for bucket in order[rank::devices]:
            rows = [self._row(index, epoch * self.vary) for index in buckets[bucket]]
            audio, labels, offsets = zip(*rows, strict=True)
            yield Batch(
                pad_sequence(list(audio), batch_first=True),
                torch.tensor([len(row) for row in audio]),
                pad_sequence(list(labels), batch_first=True, padding_value=UNKNOWN),
                torch.tensor(buckets[bucket]),
                torch.tensor(offsets),
            )

    def buckets(self) -> list[list[int]]:
        """The recordings' indices, grouped by length."""
        seconds = [len(r.audio) / self.sample_rate + 2 * self.silence[1] for r in self.recordings]
        buckets: list[list[int]] = []
        for index in sorted(range(len(seconds)), key=seconds.__getitem__):
            if not buckets or (len(buckets[-1]) + 1) * seconds[index] > self.batch_seconds:
                buckets.append([])
            buckets[-1].append(index)
        return buckets

    def train_dataloader(self) -> Any:
        return _Epochs(self)

    def _row(self, index: int, epoch: int) -> tuple[Tensor, Tensor, int]:
        rng = np.random.default_rng([self.seed, epoch, index, 1])
        recording, rate = self.recordings[index], self.sample_rate
        labels = np.full(len(recording.audio), UNKNOWN if recording.segments is None else SILENCE)
        for start, end in recording.segments or ():
            labels[max(round(start * rate), 0) : max(round(end * rate), 0)] = SPEECH
        spoken = labels == SPEECH
        level = _rms(recording.audio[spoken] if spoken.any() else recording.audio)
        before, after = (round(rng.uniform(*self.silence) * rate) for _ in range(2))
        audio = np.pad(recording.audio.astype(np.float32), (before, after))
        if self.snr is not None:
            gain = level * 10 ** (-rng.uniform(*self.snr) / 20)
            audio += np.float32(gain) * self._unit_noise(rng, len(audio))
        labels = np.pad(labels.astype(np.int8), (before, after), constant_values=SILENCE)
        return torch.from_numpy(audio), torch.from_numpy(labels), before

    def _unit_noise(self, rng: Generator, length: int) -> np.ndarray:
        if not self.noise or rng.random() < self.white:
            return rng.standard_normal(length, np.float32)
        clip, level = self.noise[rng.integers(len(self.noise))]
        excerpt = clip[(rng.integers(len(clip)) + np.arange(length)) % len(clip)]
        # A lull in an intermittent noise is not blown up to the level of the rest.
        return excerpt / np.float32(max(_rms(excerpt), 0.5 * level))


class _Epochs:
    """What Lightning iterates over: the batches for the trainer's present epoch and device."""

    def __init__(self, data: RecordingData) -> None:
        trainer = data.trainer
        self.data = data
        self.rank, self.devices = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)

    def __len__(self) -> int:
        return math.ceil(len(self.data.buckets()) / self.devices)

    def __iter__(self) -> Iterator[Batch]:
        # A generator, so the epoch is read at the first batch, once a resumed run has set it.
        epoch = self.data.trainer.current_epoch if self.data.trainer else 0
        yield from self.data.batches(epoch, self.rank, self.devices)


def _rms(audio: np.ndarray) -> float:
    return math.sqrt(float(np.dot(audio, audio)) / max(len(audio), 1))


def _pieces(recording: Recording, rate: int, max_seconds: float) -> Iterator[Recording]:
    count = max(math.ceil(len(recording.audio) / rate / max_seconds), 1)
    if count == 1:
        yield recording
        return
    start = 0.0
    for audio in np.array_split(recording.audio, count):
        end = start + len(audio) / rate
        segments = recording.segments and [
            (max(a, start) - start, min(b, end) - start)
            for a, b in recording.segments
            if a < end and b > start
        ]
        yield dataclasses.replace(recording, audio=audio, segments=segments)
        start = end
