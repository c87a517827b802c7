"""Whisper's errors on long recordings with pauses: alone, behind Silero, and behind our detectors.

The recordings are composed from the `dev` rows of the corpus that TORCHEPD_CORPUS names.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jiwer
import numpy as np
import torch
from soundfile import LibsndfileError
from tqdm import tqdm

import torchepd
from benchmarks.trials import RATE, STEADY, recordings
from recipes import corpus
from torchepd.cli.options import whole_number
from torchepd.detectors import DEFAULT
from torchepd.evaluation import report
from torchepd.evaluation.trials import Noise, read_trial
from torchepd.io.labels.manifests import read_manifest
from torchepd.segments.chunks import to_chunks

LONGEST, PAD = 30.0, 0.2  # seconds, as in docs/tasks/whisper.md
TURNS = 4  # in a recording
# Whisper's own rule for skipping a window without speech, which transformers leaves off.
OWN_RULE = {"no_speech_threshold": 0.6, "logprob_threshold": -1.0, "temperature": 0.0}
Cutter = Callable[[np.ndarray], list[np.ndarray]]


class Talk(NamedTuple):
    """Mono `audio` at `RATE`, and the text of its turns. A long pause lies on each side of each."""

    audio: np.ndarray
    turns: list[str]


def talks(count: int, seed: int) -> Iterator[Talk]:
    """Turns of two to four sentences between pauses of 5 to 30 s, 25 dB over a steady noise.

    Half of the pauses hold a sound 10 dB under the speech: music, a machine, an animal, coughs.
    """
    sentences = [
        entry
        for entry in read_manifest(corpus.manifest("speech"))
        if entry.extra.get("split") == "dev" and entry.extra.get("source") == "speechocean"
        if entry.extra.get("text")
    ]
    if not sentences:
        raise ValueError("the corpus has no `dev` row of speechocean with a `text`")
    steady = Noise(recordings("noise", STEADY))
    sounds = [Noise(recordings("noise")), Noise(recordings("coughs"))]
    for index in range(count):
        rng, parts, turns = np.random.default_rng([seed, index]), [], []
        for turn in range(TURNS + 1):
            source = sounds[int(rng.random() < 0.25)]
            sound = source.draw(rng, round(rng.uniform(5, 30) * RATE), RATE)
            parts.append(sound * 10 ** (-10 / 20) * (rng.random() < 0.5))
            if turn < TURNS:
                said = [sentences[i] for i in rng.integers(len(sentences), size=rng.integers(2, 5))]
                parts += [x / x.std() for x in (read_trial(e).at(RATE).audio for e in said)]
                turns.append(" ".join(entry.extra["text"] for entry in said))
        audio = np.concatenate(parts)
        audio += steady.draw(rng, len(audio), RATE) * 10 ** (-25 / 20)
        yield Talk((0.9 * audio / abs(audio).max()).astype(np.float32), turns)


def ours(name: str) -> Cutter:
    detect = partial(torchepd.detect, detector=torchepd.load(name), max_chunk=LONGEST, pad=PAD)
    return lambda x: [x[round(c.start * RATE) : round(c.end * RATE)] for c in detect(x, RATE)]


def silero() -> Cutter:
    """Silero's segments, padded alike and grouped by our own rule, so only the detectors differ."""
    from silero_vad import get_speech_timestamps, load_silero_vad

    model = load_silero_vad()

    def cut(audio: np.ndarray) -> list[np.ndarray]:
        options = {"speech_pad_ms": round(1000 * PAD), "max_speech_duration_s": LONGEST}
        stamps = get_speech_timestamps(torch.from_numpy(audio), model, **options)
        found = torch.tensor([[0, s["start"], s["end"]] for s in stamps]).view(-1, 3).long()
        probs, lengths = torch.ones(1, len(audio) // 512 + 1), torch.tensor([len(audio)])
        chunks = to_chunks(found, probs, lengths, 512, RATE, LONGEST, 0.0)
        return [audio[start:end] for _, start, end in chunks.tolist()]

    return cut


def errors(turns: Sequence[str], heard: str) -> Counter[str]:
    """The words `said`, and the errors: `substitute`, `delete`, `insert` and `invented`.

    An inserted word is `invented` if the best alignment puts it between turns, or outside them.
    """
    pauses = set(np.cumsum([0, *(len(turn.split()) for turn in turns)]).tolist())
    counts = Counter(said=max(pauses))
    for run in jiwer.process_words(" ".join(turns), heard).alignments[0]:
        kind = "invented" if run.type == "insert" and run.ref_start_idx in pauses else run.type
        if kind != "equal":
            counts[kind] += max(
                run.ref_end_idx - run.ref_start_idx, run.hyp_end_idx - run.hyp_start_idx
            )
    return counts


def measure(cut: Cutter, hear: Any, plain: Callable[[str], str], talk: Talk) -> Counter[str]:
    """`errors` of one recording, with its `samples` and those that were `sent` to Whisper."""
    clips = cut(talk.audio)
    counts = errors([*map(plain, talk.turns)], " ".join(plain(hear(x)["text"]) for x in clips))
    return counts + Counter(samples=len(talk.audio), sent=sum(map(len, clips)))


def row(name: str, counts: Counter[str]) -> list[str]:
    wrong = sum(counts[kind] for kind in ("substitute", "delete", "insert", "invented"))
    shares = [wrong / counts["said"], counts["delete"] / counts["said"]]
    sent = report.percent(counts["sent"] / counts["samples"])
    return [name, *map(report.percent, shares), str(counts["invented"]), sent]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--detector", nargs="+", default=[DEFAULT], metavar="NAME", help="names or checkpoints")
    add("--model", default="openai/whisper-tiny", help="default: %(default)s")
    add("--recordings", type=whole_number(1), default=10, help="of about two minutes each")
    add("--seed", type=whole_number(0), default=0)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    from transformers import logging, pipeline

    logging.set_verbosity_error()
    try:
        composed = list(talks(args.recordings, args.seed))
        cutters = {"Silero": silero()} | {f"`{name}`": ours(name) for name in args.detector}
        whisper = pipeline("automatic-speech-recognition", args.model, device="cpu")
    except (OSError, ValueError, LibsndfileError) as error:
        raise SystemExit(f"error: {error}") from None
    hear = partial(whisper, return_timestamps=True, language="en", num_beams=1)
    systems = {
        "none": (lambda audio: [audio], hear),
        "none, Whisper's own rule": (lambda audio: [audio], partial(hear, **OWN_RULE)),
    } | {name: (cut, hear) for name, cut in cutters.items()}
    plain = whisper.tokenizer.normalize  # evens out case and numbers, and drops tags like [music]
    rows = []
    for name, system in systems.items():
        progress = tqdm(composed, name, leave=False, disable=None)
        counts = sum((measure(*system, plain, talk) for talk in progress), Counter())
        rows.append(row(name, counts))
    head = ["Word errors, %", "Words dropped, %", "Words invented in pauses", "Audio heard, %"]
    print(f"{args.model}: {counts['said']} words in {counts['samples'] / RATE / 60:.0f} minutes\n")
    print(report.markdown(["Detector", *head], rows))


if __name__ == "__main__":
    main()
