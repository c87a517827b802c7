"""A stand-in for a user's own labelled recordings, made of the corpus's `dev` rows.

They have one room, a few household noises, and a labeller who marks whole turns generously.
"""

import json
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from benchmarks.trials import RATE, recordings
from recipes import corpus
from torchepd.evaluation import Trial
from torchepd.evaluation.trials import read_trial
from torchepd.io.labels.manifests import read_manifest
from torchepd.metrics import merged

ROOM = "air_binaural_office_0_1_3"
NOISES = ("airconditioner", "clock-tick", "copymachine", "fireplace", "munching", "shuttingdoor")
COUNT, SECONDS = 50, 20  # recordings in each half, and the length of each
BRIDGED, MARGIN = 0.5, 0.06  # the labeller's habit, in seconds


def halves() -> tuple[list[Trial], list[Trial]]:
    """Recordings to learn from, and as many of other talkers to measure on."""
    talkers: tuple[list[Trial], list[Trial]] = [], []
    for name in ("speech", "voices"):
        rows = [r for r in read_manifest(corpus.manifest(name)) if r.extra["split"] == "dev"]
        for row in rows[::3]:
            talkers[zlib.crc32(str(row.extra.get("speaker")).encode()) % 2].append(read_trial(row))
    own, other = (list(_recorded(speech, seed)) for seed, speech in enumerate(talkers))
    return own, other


def write(trials: Sequence[Trial], manifest: Path) -> Path:
    """As audio files beside `manifest`."""
    rows = []
    for name, audio, rate, segments in trials:
        soundfile.write(manifest.with_name(f"{name}.flac"), audio, rate)
        rows.append(json.dumps({"audio_filepath": f"{name}.flac", "segments": segments}))
    manifest.write_text("\n".join(rows))
    return manifest


def _recorded(speech: Sequence[Trial], seed: int) -> Iterator[Trial]:
    rng, length = np.random.default_rng(seed), SECONDS * RATE
    [room] = [read_trial(r) for r in read_manifest(corpus.manifest("small-rooms")) if r.id == ROOM]
    noises = [trial.audio for trial in recordings("noise", NOISES)]
    for index in range(COUNT):
        voice, spans, at = np.zeros(2 * length), [], int(rng.uniform(0, 3) * RATE)
        while at < length:
            said = speech[rng.integers(len(speech))]
            audio = said.audio[:length]
            voice[at : at + len(audio)] = audio / audio.std() * 10 ** rng.uniform(-0.8, 0)
            spans += np.add(said.segments, at / RATE).tolist()
            at += len(audio) + int(rng.exponential(2.0) * RATE)
        audio = signal.fftconvolve(voice[:length], room.audio / np.linalg.norm(room.audio))[:length]
        for _ in range(2):
            noise = noises[rng.integers(len(noises))]
            noise = np.resize(np.roll(noise, rng.integers(len(noise))), length)
            audio += noise / noise.std() * 10 ** rng.uniform(-1.5, -0.6)
        turns = np.add(merged(np.add(spans, [0, BRIDGED])), [-MARGIN, MARGIN - BRIDGED])
        audio = (0.5 * audio / np.abs(audio).max()).astype(np.float32)
        yield Trial(f"home-{seed}-{index}", audio, RATE, merged(turns, SECONDS).tolist())
