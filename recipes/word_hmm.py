"""What the recipes of HMMseg and DNHMM share: their data, and Baum-Welch under its labels."""

import zlib
from collections.abc import Callable
from functools import partial

import lightning

from recipes.corpus import manifest
from torchepd.detectors.word_hmm import WordHMM
from torchepd.io.manifests import Entry
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.recordings import load_recordings
from torchepd.training.word_hmm import WordBaumWelch

SEED = 0
RATE = 16000
WORD_SOURCES = ("commands", "arabic")


def _one_in(count: int, entry: Entry) -> bool:
    return zlib.crc32(entry.id.encode()) % count == 0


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
    return partial(
        RecordingData,
        speech,
        RATE,
        noise=clips,
        snr=snr,
        white=white,
        silence=(0.2, 0.6),
        seed=SEED,
    )


def counted(method: Callable[[], WordHMM], data: RecordingData, rounds: int) -> WordHMM:
    """A new detector after `rounds` of Baum-Welch."""
    lightning.seed_everything(SEED, verbose=False)
    detector = method()
    fit(WordBaumWelch(detector, fresh=True), data, epochs=rounds, seed=SEED, accelerator="cpu")
    return detector
