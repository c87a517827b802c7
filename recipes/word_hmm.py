"""What the recipes of HMMseg and DNHMM share: their data, and Baum-Welch under its labels."""

import dataclasses
import math
import zlib
from collections.abc import Callable
from functools import partial

import lightning
import numpy as np

from recipes.corpus import manifest
from torchepd.detectors.word_hmm import WordHMM
from torchepd.io.labels.manifests import Entry
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.recordings import Recording, load_recordings
from torchepd.training.word_hmm import WordBaumWelch

SEED = 0
RATE = 16000
WORD_SOURCES = ("commands", "arabic")


def _one_in(count: int, entry: Entry) -> bool:
    return zlib.crc32(entry.id.encode()) % count == 0


def _with_backgrounds(speech: list[Recording], noise: list[np.ndarray]) -> list[Recording]:
    """Copies with a faint noise of their own, which stops where they do, as after a splice."""
    data = RecordingData(speech, RATE, noise=noise, snr=(20.0, 40.0), max_seconds=math.inf, seed=1)
    return [
        dataclasses.replace(speech[index], audio=row[:length].numpy())
        for batch in data
        for row, length, index in zip(batch.waveforms, batch.lengths, batch.indices, strict=True)
    ]


def mixtures(snr: tuple[float, float], white: float) -> Callable[..., RecordingData]:
    """Data modules over a fifth of the corpus's words and some of its sentences, in noise."""
    speech = load_recordings(
        manifest("speech"),
        RATE,
        split="train",
        keep=lambda entry: _one_in(5 if entry.extra["source"] in WORD_SOURCES else 40, entry),
    )
    noise = load_recordings(
        manifest("noise"),
        RATE,
        split="train",
        keep=lambda entry: entry.extra.get("kind") != "babble" and _one_in(3, entry),
    )
    clips = [recording.audio for recording in noise]
    speech[::3] = _with_backgrounds(speech[::3], clips)
    return partial(
        RecordingData,
        speech,
        RATE,
        noise=clips,
        snr=snr,
        white=white,
        silence=(0.2, 1.0),
        seed=SEED,
    )


def counted(method: Callable[[], WordHMM], data: RecordingData, rounds: int) -> WordHMM:
    """A new detector after `rounds` of Baum-Welch."""
    lightning.seed_everything(SEED, verbose=False)
    detector = method()
    fit(WordBaumWelch(detector, fresh=True), data, epochs=rounds, seed=SEED, accelerator="cpu")
    return detector
