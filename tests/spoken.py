"""A small vocabulary, each word said at many speeds in a little noise."""

import numpy as np
import soundfile
from scipy.signal import resample_poly

from tests.labelled import write_manifest
from tests.speech import utterance

WORDS = ("seven", "six", "stop")


def said(word, speed, rate=16000):
    """Float32 audio at `speed` percent, and the word's start and end in seconds."""
    speech = resample_poly(utterance(word, rate), 100, speed)
    audio = np.pad(0.05 * speech / speech.std(), int(0.3 * rate))
    audio += np.random.default_rng(speed).normal(0, 0.001, len(audio))
    return audio.astype(np.float32), [0.3, 0.3 + len(speech) / rate]


def write_words(folder, **fields):
    """A manifest with 8 rows a word in `train` and 2 in `dev`; `fields` maps a row to more."""
    rows = []
    for word in WORDS:
        for speed in range(91, 111, 2):
            audio, span = said(word, speed)
            soundfile.write(folder / f"{word}-{speed}.wav", audio, 16000)
            row = {"audio_filepath": f"{word}-{speed}.wav", "text": word, "segments": [span]}
            row |= {"split": "dev" if speed in (97, 105) else "train", "speaker": str(speed)}
            rows.append(row | {name: make(row) for name, make in fields.items()})
    return write_manifest(folder / "words.jsonl", rows)
