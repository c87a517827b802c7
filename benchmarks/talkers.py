"""`--channel talkers` against `each`, on calls composed from the corpus.

Every talker leaks into every other microphone. Gains are up to 20 dB apart, talkers up to 6 dB, and
a third of the turns begin before the last has ended. The settings were chosen with `--tuning`,
which has other speakers, impulse responses and seeds.
"""

import argparse
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal

import torchepd
from recipes import corpus
from torchepd.inference import blocks, talkers
from torchepd.io.audio.file import read_mono
from torchepd.io.labels.manifests import Entry, read_manifest

RATE, FRAME = 16000, 160


class Kind(NamedTuple):
    """Calls of one kind. Leaks are `down` dB under their talker's own microphone."""

    channels: int
    down: tuple[float, float] = (10, 10)
    reverberant: bool = True
    listeners: int = 0


KINDS = {
    "2 talkers, dry leaks 10 dB down": Kind(2, reverberant=False),
    "2 talkers, reverberant leaks 10 dB down": Kind(2),
    "2 talkers, reverberant leaks 15 to 30 dB down": Kind(2, (15, 30)),
    "3 talkers and a listener, reverberant leaks 10 to 20 dB down": Kind(4, (10, 20), listeners=1),
    "8 talkers, reverberant leaks 10 to 20 dB down": Kind(8, (10, 20)),
    "2 talkers, no leak": Kind(2, (np.inf, np.inf), False),
}


class Call(NamedTuple):
    """`(channels, time)` samples, and `(channels, frames)` bool: labelled speech, whole turns."""

    audio: np.ndarray
    speech: np.ndarray
    turns: np.ndarray


def calls(kind: Kind, count: int, seconds: int, tuning: bool) -> Iterator[Call]:
    """Seeded calls."""
    speakers, rooms = _material(tuning)
    for seed in range(count):
        rng = np.random.default_rng([tuning, seed, kind.channels, kind.reverberant])
        chosen = rng.permutation(len(speakers))[: kind.channels - kind.listeners]
        voices, speech, turns = _conversation(rng, [speakers[n] for n in chosen], kind, seconds)
        audio = voices.copy()
        for source, target in np.argwhere(~np.eye(kind.channels, dtype=bool)):
            if voices[source].any() and np.isfinite(kind.down[0]):
                leak = np.pad(voices[source], (rng.integers(RATE // 1000, RATE * 30 // 1000), 0))
                if kind.reverberant:
                    leak = signal.oaconvolve(leak, _samples(rooms[rng.integers(len(rooms))]))
                leak *= voices[source].std() / leak[: seconds * RATE].std()
                audio[target] += leak[: seconds * RATE] * _gain(-rng.uniform(*kind.down))
        hiss = signal.lfilter([0.44], [1, -0.9], rng.standard_normal(audio.shape))
        audio += hiss * _gain(-rng.uniform(25, 50, (kind.channels, 1)))
        audio *= _gain(rng.permutation(np.linspace(-20, 0, kind.channels)))[:, None]
        yield Call(audio * 0.9 / np.abs(audio).max(), speech, turns)


def counts(call: Call, found: np.ndarray) -> np.ndarray:
    """Frames found, and frames in all: of own speech alone, in overlap, and of others' alone."""
    others = call.speech.sum(0) - call.speech > 0
    kinds = (call.speech & ~others, call.speech & others, others & ~call.turns)
    return np.array([[(found & kind).sum(), kind.sum()] for kind in kinds])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=20, help="of each kind")
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--tuning", action="store_true")
    args = parser.parse_args()
    detector = torchepd.load()
    print("| Calls | Own speech kept | In overlap | Leaked speech kept |\n|---|---|---|---|")
    for name, kind in KINDS.items():
        totals = np.zeros((2, 3, 2))
        for call in calls(kind, args.calls, args.seconds, args.tuning):
            leaks = talkers.Leaks(RATE)
            each, lengths = blocks.detect_frames(
                detector, leaks.through([torch.from_numpy(call.audio)])
            )
            own = talkers.without(each, leaks.spans(), detector.hop, RATE)
            for total, frames in zip(totals, (own, each), strict=True):
                found = np.zeros_like(call.speech)
                for row, start, end in detector.segments_of(frames, lengths).tolist():
                    found[row, start // FRAME : end // FRAME] = True
                total += counts(call, found)
        shares = (totals[:, :, 0] / np.maximum(totals[:, :, 1], 1)).T
        print(f"| {name} |", *(f"{ours:.1%} ({each:.1%}) |" for ours, each in shares), flush=True)
    print("\nIn brackets: `--channel each`.")


def _conversation(
    rng: np.random.Generator, speakers: list[list[Entry]], kind: Kind, seconds: int
) -> Call:
    voices = np.zeros((kind.channels, (seconds + 20) * RATE), np.float32)
    speech = np.zeros((kind.channels, voices.shape[1] // FRAME), bool)
    turns, levels = speech.copy(), _gain(rng.uniform(-3, 3, len(speakers)))
    free, at, talker = np.zeros(len(speakers)), 1.0, 0
    while at < seconds - 1:
        talker = (talker + rng.integers(1, max(len(speakers), 2))) % len(speakers)
        entry, at = speakers[talker][rng.integers(len(speakers[talker]))], max(at, free[talker])
        clip, first = _samples(entry), round(at * RATE)
        spoken = np.concatenate([clip[int(a * RATE) : int(b * RATE)] for a, b in entry.segments])
        voices[talker, first : first + len(clip)] = clip * levels[talker] / spoken.std()
        spans = np.rint((np.array(entry.segments) + at) * RATE / FRAME).astype(int)
        for start, end in spans:
            speech[talker, start:end] = True
        turns[talker, spans[0, 0] : spans[-1, 1]] = True
        free[talker] = at + len(clip) / RATE
        overlap = min(rng.uniform(1, 2.5), len(clip) / RATE)
        at = free.max() + (-overlap if rng.random() < 1 / 3 else rng.uniform(-0.3, 0.7))
    frames = seconds * RATE // FRAME
    return Call(voices[:, : seconds * RATE], speech[:, :frames], turns[:, :frames])


@cache
def _material(tuning: bool) -> tuple[list[list[Entry]], list[Entry]]:
    """Each speaker's utterances, and the rooms."""
    speakers: dict[str, list[Entry]] = {}
    for entry in read_manifest(corpus.manifest("speech")):
        is_wanted = entry.extra["split"] == ("train" if tuning else "dev")
        if (
            is_wanted
            and "speaker" in entry.extra
            and entry.segments
            and 1.5 < (entry.duration or 0) < 9
        ):
            speakers.setdefault(entry.extra["speaker"], []).append(entry)
    rooms = read_manifest(corpus.manifest("small-rooms"))
    return list(speakers.values()), rooms[tuning::2]


def _samples(entry: Entry) -> np.ndarray:
    return _decoded(entry.audio_filepath)


@cache
def _decoded(path: str) -> np.ndarray:
    return read_mono(path)[0]


def _gain(decibels: np.ndarray | float) -> np.ndarray:
    return 10 ** (np.asarray(decibels, np.float32) / 20)


if __name__ == "__main__":
    main()
