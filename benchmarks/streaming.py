"""hybrid-live beside Silero's streaming model: delays, false starts, and costs."""

import argparse
import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from silero_vad import VADIterator, load_silero_vad
from silero_vad.utils_vad import OnnxWrapper
from torch import Tensor

from benchmarks import timing
from recipes.corpus import manifest
from torchepd.cli.options import add_detector, add_segment_options, load_detector
from torchepd.detectors.base import Detector
from torchepd.export import export
from torchepd.streaming import Stream, StreamBatch
from torchepd.training.recordings import load_recordings

RATE, CHUNK = 16000, 512
SNR = 20.0
BATCHES = (64, 256, 512)
OURS, SWAPPED, SCRIPTED, ONNX = (
    "`Stream`",
    "Our file in Silero's iterator",
    "Silero, TorchScript",
    "Silero, ONNX",
)

Clip = tuple[Tensor, float, float]  # audio, and its word's true start and end in seconds
Column = dict[str, str]  # its cells, by their rows' labels


class Given(NamedTuple):
    """An event, and the time at which the chunk that brought it was complete."""

    kind: str
    time: float
    now: float


Listener = Callable[[Tensor], list[Given]]


def noisy_words(dev: bool) -> list[Clip]:
    """Each word 1 to 1.5 s into a stretch of held-out noise, with 1.2 s after it."""
    random = np.random.default_rng(0)
    noises = load_recordings(
        manifest("noise"), RATE, split="dev", keep=lambda row: row.extra.get("kind") != "babble"
    )
    words = load_recordings(
        manifest("speech" if dev else "eval-words"),
        RATE,
        split="dev" if dev else None,
        keep=lambda row: not dev or row.extra.get("source") == "commands",
    )
    clips = []
    for word, noise in zip(words, itertools.cycle(noises)):
        spans = word.segments or []
        start, end = spans[0][0], spans[-1][1]
        level = word.audio[round(start * RATE) : round(end * RATE)].std() * 10 ** (-SNR / 20)
        before = int(random.uniform(1.0, 1.5) * RATE)
        audio = np.pad(word.audio, (before, int(1.2 * RATE)))
        audio = audio[: len(audio) // CHUNK * CHUNK]
        background = np.resize(np.roll(noise.audio, random.integers(len(noise.audio))), len(audio))
        audio += background * (level / noise.audio.std())
        clips.append((torch.from_numpy(audio), start + before / RATE, end + before / RATE))
    return clips


def wordless(dev: bool) -> dict[str, list[Tensor]]:
    """Recordings without speech. No detector of ours was trained on these coughs."""
    sounds = ("sounds", "dev") if dev else ("eval-events", None)
    sets = {"everyday sounds": sounds, "coughs": ("coughs", "dev")}
    return {
        label: [
            torch.from_numpy(x.audio) for x in load_recordings(manifest(name), RATE, split=split)
        ]
        for label, (name, split) in sets.items()
    }


def timed_chunks(audio: Tensor) -> Iterator[tuple[float, Tensor]]:
    """Each whole chunk, after the time at which it is complete."""
    for stop in range(CHUNK, len(audio) + 1, CHUNK):
        yield stop / RATE, audio[stop - CHUNK : stop]


def by_stream(stream: Stream, audio: Tensor) -> list[Given]:
    events = [Given(*e, now) for now, chunk in timed_chunks(audio) for e in stream.push(chunk)]
    return events + [Given(*event, len(audio) / RATE) for event in stream.flush()]


def by_iterator(iterator: VADIterator, audio: Tensor) -> list[Given]:
    """Its start is also its onset."""
    iterator.reset_states()
    events, duration = [], len(audio) / RATE
    for now, chunk in timed_chunks(audio):
        for kind, sample in (iterator(chunk) or {}).items():
            kinds = ["onset", "start"] if kind == "start" else ["end"]
            events += [Given(own, sample / RATE, now) for own in kinds]
    return events + [Given("end", duration, duration)] * iterator.triggered


def delays(clips: list[Clip], listen: Listener) -> Column:
    """An onset counts only if it is the one that led to the word's start."""
    found: dict[str, list[float]] = {"Onset": [], "Start": [], "End": []}
    split = 0
    for audio, start, end in clips:
        events = listen(audio)
        starts = [at for at, event in enumerate(events) if event.kind == "start"]
        if hits := [at for at in starts if events[at].time < end and events[at + 1].time > start]:
            if events[hits[0] - 1].kind == "onset":
                found["Onset"].append(events[hits[0] - 1].now - start)
            found["Start"].append(events[hits[0]].now - start)
            found["End"].append(events[hits[-1] + 1].now - end)
            split += len(hits) > 1
    cells = {
        f"{edge} delay, {label} (ms)": f"{np.percentile(own, rank) * 1000:.0f}" if own else ""
        for edge, own in found.items()
        for label, rank in [("median", 50), ("95th percentile", 95)]
    }
    lost = len(clips) - len(found["Start"])
    return cells | {f"Words lost, of {len(clips)}": str(lost), "Words split": str(split)}


def false_alarms(sets: dict[str, list[Tensor]], listen: Listener) -> Column:
    cells = {}
    for label, recordings in sets.items():
        kinds = [event.kind for audio in recordings for event in listen(audio)]
        for kind in ("onset", "start"):
            cells[f"False {kind}s in {len(recordings)} {label}"] = str(kinds.count(kind))
    return cells


def after_a_reset(clips: list[Clip], model: OnnxWrapper) -> Column:
    """The state is zeroed 0.12 s into each long word. Pipecat ends a turn at 6 chunks under 0.7."""
    words = [
        audio[round((start + 0.12) * RATE) :] for audio, start, end in clips if end - start > 0.45
    ]
    ended = 0
    for rest in words:
        model.reset_states()
        ended += all(model(chunk, RATE).item() < 0.7 for chunk in rest[: 6 * CHUNK].split(CHUNK))
    return {f"Turns that a reset in mid-word would end, of {len(words)}": str(ended)}


def costs(
    audio: Tensor, batch: int, pushes: dict[str, Callable], args: argparse.Namespace
) -> dict[str, float]:
    """Seconds a chunk for `batch` streams, each at its own place in `audio`."""
    count = 500 if batch == 1 else 10
    length = count * (args.repeats + 2) * CHUNK
    rows = audio.unfold(0, length, (len(audio) - length) // batch)[:batch]
    chunks = [chunk.contiguous().squeeze(0) for chunk in rows.split(CHUNK, 1)]

    def entrant(push: Callable[[Tensor], object]) -> Callable[[], object]:
        coming = iter(chunks)
        return lambda: [push(chunk) for chunk in itertools.islice(coming, count)]

    with torch.no_grad():
        best = timing.race({name: entrant(push) for name, push in pushes.items()}, args)
    return {name: seconds / count for name, seconds in best.items()}


def in_sileros_wrapper(detector: Detector) -> OnnxWrapper:
    with tempfile.TemporaryDirectory() as folder:
        export(detector, path := Path(folder) / "vad.onnx", format="silero")
        return OnnxWrapper(str(path), force_onnx_cpu=True)


def main() -> None:
    options = timing.parser(__doc__)
    add_detector(options, "hybrid-live")
    add_segment_options(options)
    options.add_argument("--dev", action="store_true", help="development data only, for tuning")
    options.add_argument("--only", choices=("delay", "speed"), help="measure just this")
    args = options.parse_args()
    torch.set_num_threads(1)
    detector, clips = load_detector(args), noisy_words(args.dev)
    early = getattr(detector, "early", False)
    models = {SWAPPED: in_sileros_wrapper(detector)} if early else {}
    models |= {SCRIPTED: load_silero_vad(), ONNX: load_silero_vad(onnx=True)}
    stream = Stream(RATE, detector=detector, early=early)
    iterators = {name: VADIterator(model) for name, model in models.items()}

    columns: dict[str, Column] = {name: {} for name in (OURS, *models)}
    if args.only != "speed":
        sets = wordless(args.dev)
        listeners = {name: partial(by_iterator, own) for name, own in iterators.items()}
        del listeners[SCRIPTED]  # Silero's two forms are one model
        for name, listen in ({OURS: partial(by_stream, stream)} | listeners).items():
            columns[name] = delays(clips, listen) | false_alarms(sets, listen)
            if name in models:
                columns[name] |= after_a_reset(clips, models[name])
        columns[SCRIPTED] = dict(columns[ONNX])
    if args.only != "delay":
        audio = torch.cat([clip[0] for clip in clips])
        for name, cost in costs(audio, 1, {OURS: stream.push} | iterators, args).items():
            columns[name]["One stream, a 32 ms chunk (µs)"] = f"{cost * 1e6:.0f}"
        for batch in BATCHES:
            pushes = {OURS: StreamBatch(batch, detector=detector, early=early).push}
            pushes |= {name: partial(model, sr=RATE) for name, model in models.items()}
            for name, cost in costs(audio, batch, pushes, args).items():
                held = batch * CHUNK / RATE / cost
                columns[name][f"Streams a core, in batches of {batch}"] = f"{held:,.0f}"
    rows = [(label, *(own.get(label, "") for own in columns.values())) for label in columns[ONNX]]
    for row in [("", *columns), ("---", *["---:"] * len(columns)), *rows]:
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main()
