"""Score detectors on the corpus's `dev` split alone, which is where weights are chosen.

The columns are like those of `benchmarks.accuracy`. Simulations stand in for the shouts, talk
and bad lines that only the evaluation sets have.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np
import torch
from scipy import signal

import torchepd
from benchmarks import accuracy
from benchmarks.accuracy import Answers
from benchmarks.trials import FRAME, RATE, STEADY, TRIALS, mixtures, recordings, voices
from recipes import sources
from torchepd.detectors.base import Detection, Detector
from torchepd.evaluation import Trial, report
from torchepd.training.data import SPEECH
from torchepd.training.scenes import codecs
from torchepd.training.scenes.tracks import runs

_composer = cache(partial(sources.composer, "dev"))


def scenes(*kinds: str, count: int = 120) -> list[Trial]:
    """Seeded scenes of these kinds, with their labels."""
    rng = np.random.default_rng(0)
    made = [_composer().scene(rng, kinds[index % len(kinds)]) for index in range(count)]
    spans = [(runs(labels == SPEECH) * FRAME / RATE).tolist() for _, labels in made]
    return [Trial("", x.astype("f4"), RATE, s) for (x, _), s in zip(made, spans, strict=True)]


def dev_words(every: int = 1) -> list[Trial]:
    """Single words by speakers whom no training heard."""
    return [t for t in recordings("speech") if t.duration < 1.3 and len(t.segments) == 1][::every]


def spliced_words() -> list[Trial]:
    """Each word with a background of its own, which starts and stops a little outside it."""
    rng, clips, made = np.random.default_rng(0), recordings("noise", STEADY), []
    for word in dev_words(every=2):
        first, last = np.round(np.multiply(word.segments[0], RATE)).astype(int)
        start = max(first - int(rng.uniform(0.03, 0.25) * RATE), 0)
        audio = word.audio[start : last + int(rng.uniform(0.03, 0.25) * RATE)]
        clip = clips[rng.integers(len(clips))].audio
        own = clip[rng.integers(len(clip) - len(audio)) :][: len(audio)]
        level = word.audio[first:last].std() * 10 ** (-rng.uniform(15, 35) / 20)
        span = (first - start) / RATE, (last - start) / RATE
        made.append(Trial(word.id, audio + own * level / own.std(), RATE, [span]))
    return made


def lone_words() -> list[Trial]:
    """Each word as a file, with 30 ms before and after it."""
    cut = []
    for word in dev_words():
        [(start, end)] = word.segments
        audio = word.audio[max(round((start - 0.03) * RATE), 0) : round((end + 0.03) * RATE)]
        cut.append(Trial(word.id, audio, RATE, [(0.0, len(audio) / RATE)]))
    return cut


def bad_lines() -> list[Trial]:
    """Whole sentences that are overdriven, narrow and noisy, through codecs at low bit rates."""
    rng, made = np.random.default_rng(0), []
    worst = [codec for codec in codecs.available() if codec.bits <= 13_000]
    for index, trial in enumerate([t for t in voices("speech") if t.duration > 2][::3]):
        band = signal.butter(8, [300, rng.uniform(2200, 3400)], "band", fs=RATE, output="sos")
        voice = signal.sosfilt(band, np.pad(trial.audio, RATE // 2))
        voice = np.tanh(voice / np.abs(voice).max() * rng.uniform(10, 40))
        voice, static = signal.sosfilt(band, [voice, rng.standard_normal(len(voice))])
        audio = voice / voice.std() + static / static.std() * 10 ** (-rng.uniform(12, 25) / 20)
        audio = codecs.through(
            (audio / np.abs(audio).max()).astype("f4"), worst[index % len(worst)]
        )
        made.append(Trial(trial.id, audio, RATE, np.add(trial.segments, 0.5).tolist()))
    return made


def sounds() -> list[Trial]:
    """The start of each effect, cry and tune."""
    return [t._replace(audio=t.audio[: 10 * RATE]) for t in recordings("sounds")]


def edge_bias(answers: Answers) -> str:
    """The median error of the starts and of the ends, in ms."""
    medians = np.nanmedian(accuracy.scored(answers).errors, 0) * 1000
    return " / ".join(f"{median:+.0f}" for median in medians)


COLUMNS: dict[str, tuple[Callable[[], Iterable[Trial]], Callable[[Answers], str]]] = {
    "Words 40": (lambda: mixtures(dev_words(), 40), accuracy.edges_right),
    "Bias": (lambda: mixtures(dev_words(), 40), edge_bias),
    "Spliced": (lambda: mixtures(spliced_words(), 40), accuracy.edges_right),
    "Words 10": (lambda: mixtures(dev_words(), 10), accuracy.edges_right),
    "Words 0": (lambda: mixtures(dev_words(), 0), accuracy.edges_right),
    "White 10": (lambda: mixtures(dev_words(), 10, white=True), accuracy.edges_right),
    "Sentences 0": (TRIALS["Sentences, 0 dB"], accuracy.time_right),
    "Lone words": (lone_words, accuracy.missed),
    "Word files": (dev_words, accuracy.missed),
    "Shouts": (partial(scenes, "shouting", "screaming"), accuracy.missed),
    "Talk": (partial(scenes, "conversation", "banter"), accuracy.missed),
    "Replies": (partial(scenes, "replies"), accuracy.missed),
    "Whispers": (partial(scenes, "syllables"), accuracy.missed),
    "Line": (bad_lines, accuracy.missed),
    **{name: (TRIALS[name], accuracy.missed) for name in ("Quiet reply", "Sung")},
    **{name: (TRIALS[name], accuracy.false_alarms) for name in ("Noise", "Coughs")},
    "Sounds": (sounds, accuracy.false_alarms),
    "Throats": (partial(scenes, "foreground", "laughing"), accuracy.false_alarms),
    "Keys": (partial(scenes, "typing", count=60), accuracy.any_found),
    **{name: (TRIALS[name], accuracy.any_found) for name in ("Gates", "Hum")},
}


@torch.no_grad()
def answers_at(detector: Detector, tried: list[Trial], thresholds: list[float]) -> list[Answers]:
    """For each threshold; the detector runs once, so its decision must be `probs > threshold`."""
    answers: list[Answers] = [[] for _ in thresholds]
    for trial in tried:
        probs, _, frames = detector(torch.from_numpy(trial.audio)[None])
        for threshold, kept in zip(thresholds, answers, strict=True):
            found = Detection(probs, probs > threshold, frames)
            spans = detector.segments_of(found, torch.tensor([len(trial.audio)]), pad=0.0)
            kept.append((trial, (spans[:, 1:] / RATE).tolist()))
    return answers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("detectors", nargs="+", help="hybrids, by name or as checkpoints")
    add("--thresholds", nargs="+", type=float, help="by default each one's own")
    add("--columns", nargs="+", choices=COLUMNS, default=list(COLUMNS), metavar="TITLE")
    args = parser.parse_args()
    torch.set_num_threads(1)
    columns = [(list(COLUMNS[title][0]()), COLUMNS[title][1]) for title in args.columns]
    rows = []
    for name in args.detectors:
        detector = torchepd.load(name)
        thresholds = args.thresholds or [detector.threshold]
        cells = [map(measure, answers_at(detector, x, thresholds)) for x, measure in columns]
        rows += [[name, f"{at:g}", *row] for at, *row in zip(thresholds, *cells, strict=True)]
    print(report.markdown(["Detector", "Threshold", *args.columns], rows))


if __name__ == "__main__":
    main()
