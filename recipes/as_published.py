"""Train the papers' own forms: `python -m recipes.as_published [NAME ...]`.

Each learns the way that its paper says, from the corpus's `train` rows.
"""

import argparse
import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import lightning

from recipes import corpus, voiced
from torchepd import checkpoints
from torchepd.detectors import AS_PUBLISHED
from torchepd.detectors.word_hmm import WordHMM
from torchepd.io.labels.manifests import Entry
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.hmms.labelled import CountingTask, TwoHMMTask
from torchepd.training.recordings import Recording, load_recordings
from torchepd.training.word_hmm import WordBaumWelch

NAMES = ("hmmseg", "dnhmm", "two-hmm", "two-hmm-adaptive", "discrete-hmm", "voiced")
CREDITS = "Speech Commands and Arabic Speech Commands (CC BY 4.0), model-labelled."
QUIET: dict[str, Any] = {"accelerator": "cpu", "enable_progress_bar": False}


def fifty_words(words: Sequence[Recording], seed: int = 0) -> RecordingData:
    """The HMMseg paper's training set: no labels, and pauses with various levels of noise."""
    some = [dataclasses.replace(w, segments=None) for w in words[:: max(len(words) // 50, 1)][:50]]
    return RecordingData(some, 16000, snr=(15, 70), silence=(0.0, 0.3), seed=seed)


def chain(detector: Any, data: RecordingData, seed: int = 0) -> WordHMM:
    """A new `detector` after ten rounds of Baum-Welch."""
    fit(WordBaumWelch(detector, fresh=True), data, epochs=10, seed=seed, **QUIET)
    return detector.eval().requires_grad_(False)


def _sampled_word(entry: Entry) -> bool:
    is_word = entry.extra["source"] in ("commands", "arabic")
    return is_word and zlib.crc32(entry.id.encode()) % 8 == 0


def trained(name: str) -> Any:
    """The published form of `name`, from some of the corpus's words."""
    lightning.seed_everything(0, verbose=False)
    detector: Any = checkpoints.build(name + AS_PUBLISHED)
    rate = detector.sample_rate
    words = load_recordings(corpus.manifest("speech"), rate, split="train", keep=_sampled_word)
    if isinstance(detector, WordHMM):
        return chain(detector, fifty_words(words))
    if name == "discrete-hmm":  # words in a quiet room, which open with its noise
        data = RecordingData(words, rate, snr=(25, 45), silence=(0.3, 0.5))
        fit(CountingTask(detector), data, epochs=1, **QUIET)
    else:  # a quiet line's hiss: the paper names car noise only for its tests
        data = RecordingData(words[::4], rate, snr=(30, 45))
        fit(TwoHMMTask(detector, fresh=True), data, epochs=12, **QUIET)
    return detector


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown {', '.join(unknown)}")
    for name in names:
        if name == "voiced":
            voiced.main(name + AS_PUBLISHED)
        else:
            output = checkpoints.WEIGHTS / f"{name}{AS_PUBLISHED}.safetensors"
            checkpoints.save(trained(name), output, credits=CREDITS)


if __name__ == "__main__":
    main()
