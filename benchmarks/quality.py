"""The quality figures: their errors on the corpus's dev split, and what they cost.

`snr`, `clipped` and `doubt` need the corpus.
"""

import argparse
import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import soundfile
import soxr

from benchmarks import clips, timing, trials
from torchepd.batch import Result, detect_files
from torchepd.evaluation import Trial
from torchepd.metrics import auc, covered, merged

RATE = trials.RATE
WRONG = 0.2  # of the time that either the labels or the detector call speech


def dev_speech(every: int) -> list[Trial]:
    return trials.recordings("speech", every=every) + trials.recordings("voices", every=every)


def measured(recordings: Iterable[tuple[np.ndarray, int]]) -> list[Result]:
    """The way that a user's files take."""
    with tempfile.TemporaryDirectory() as folder:
        for index, (audio, rate) in enumerate(recordings):
            soundfile.write(f"{folder}/{index:06d}.wav", audio, rate, "PCM_24")
        return list(detect_files(folder, quality=True, workers=0))


def figure(found: Sequence[Result], name: str) -> np.ndarray:
    """NaN where it is not known."""
    return np.array([own.quality[name] for own in found], float)


def spoken(trial: Trial) -> np.ndarray:
    return trial.audio[covered(merged(trial.segments), np.arange(len(trial.audio)) / RATE)]


def snr(args: argparse.Namespace) -> None:
    """The truth is the labelled speech's power over that of the noise that is added."""
    speech, rng = trials.recordings("speech", every=args.every), np.random.default_rng(0)
    steady = [trial.audio for trial in trials.recordings("noise", trials.STEADY)]

    def mixtures(noises: list[np.ndarray], ratio: float) -> Iterator[tuple[np.ndarray, int]]:
        for trial in speech:
            audio, clip = (
                np.pad(trial.audio, RATE) / spoken(trial).std(),
                noises[rng.integers(len(noises))],
            )
            noise = clip.take(rng.integers(len(clip)) + np.arange(len(audio)), mode="wrap")
            audio = audio + noise / noise.std() * 10 ** (-ratio / 20)
            yield 0.5 * audio / abs(audio).max(), RATE

    print(f"| Median error (dB), {len(speech)} utterances | 0 dB | 10 dB | 20 dB | 30 dB |")
    print("|---|--:|--:|--:|--:|")
    for name, noises in [("White noise", [rng.normal(size=30 * RATE)]), ("Steady noise", steady)]:
        errors = (
            abs(figure(measured(mixtures(noises, own)), "snr") - own) for own in (0, 10, 20, 30)
        )
        cells = (f"{np.median(np.nan_to_num(own, nan=np.inf)):.1f}" for own in errors)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def clipped(args: argparse.Namespace) -> None:
    """The share of recordings that `--max-clipped 0.001` leaves out."""
    speech = [trial for trial in dev_speech(2 * args.every) if trial.duration > 2]

    def as_mp3(audio: np.ndarray) -> tuple[np.ndarray, int]:
        soundfile.write(file := io.BytesIO(), audio, RATE, format="MP3")
        return soundfile.read(io.BytesIO(file.getvalue()))

    def cut(trial: Trial, share: float) -> np.ndarray:
        return 0.5 * (trial.audio / np.quantile(abs(spoken(trial)), 1 - share)).clip(-1, 1)

    ways = {
        "Turned down": lambda audio: (audio, RATE),
        "Then resampled": lambda audio: (soxr.resample(audio, RATE, 44100), 44100),
        "Then MP3": as_mp3,
    }
    print(f"| Left out, of {len(speech)} | Not clipped | 0.5% clipped | 2% | 10% |")
    print("|---|--:|--:|--:|--:|")
    for name, way in ways.items():
        found = (
            measured(way(cut(own, share)) for own in speech) for share in (0, 0.005, 0.02, 0.1)
        )
        cells = (f"{np.mean(figure(own, 'clipped') > 0.001):.0%}" for own in found)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def doubt(args: argparse.Namespace) -> None:
    """A recording is wrong if labels and segments differ on over `WRONG` of their union."""
    speech = dev_speech(2 * args.every)
    truths = [trial for ratio in (30, 10, 0) for trial in trials.mixtures(speech, ratio)]
    found, is_wrong = measured((trial.audio, RATE) for trial in truths), []
    for trial, result in zip(truths, found, strict=True):
        times, spans = np.arange(0, trial.duration, 0.01), [own[:2] for own in result.segments]
        true, said = (covered(merged(own), times) for own in (trial.segments, spans))
        is_wrong.append((true != said).sum() > WRONG * (true | said).sum())
    wrong = np.array(is_wrong)
    print(f"| {len(truths)} recordings, ranked by | AUC | Wrong in the first tenth | In all |")
    print("|---|--:|--:|--:|")
    noisiness = -np.nan_to_num(figure(found, "snr"), nan=-100)
    for name, scores in [("`doubt`", figure(found, "doubt")), ("Low `snr`", noisiness)]:
        first = wrong[np.argsort(-scores, kind="stable")[: max(len(wrong) // 10, 1)]]
        ranks = np.searchsorted(np.sort(scores), scores) / len(scores)
        print(f"| {name} | {auc(wrong, ranks):.2f} | {first.mean():.0%} | {wrong.mean():.0%} |")


def cost(args: argparse.Namespace) -> None:
    """In one process and on one thread, so that no start-up hides it."""
    print("| WAV | Times real time | With `--quality` | Added |")
    print("|---|--:|--:|--:|")
    seconds = 3600 * args.hours
    sets = {
        "Clips of 2 to 14 s, 16 kHz mono": (clips.usual_lengths(args.hours), RATE, 1),
        "One long file, 16 kHz mono": ([seconds], RATE, 1),
        "Clips of 2 to 14 s, 48 kHz stereo": (clips.usual_lengths(args.hours), 48000, 2),
    }
    for name, (lengths, rate, channels) in sets.items():
        with tempfile.TemporaryDirectory() as folder:
            for index, length in enumerate(lengths):
                audio = soxr.resample(clips.looped_sample(length), RATE, rate)
                soundfile.write(f"{folder}/{index}.wav", np.stack([audio] * channels, 1), rate)
            runs = {
                str(own): lambda own=own, folder=folder: list(
                    detect_files(folder, quality=own, workers=0, device=args.device)
                )
                for own in (False, True)
            }
            plain, more = timing.race(runs, args, warm_ups=1).values()
        print(
            f"| {name} | {seconds / plain:,.0f} | {seconds / more:,.0f} | {more / plain - 1:.0%} |"
        )


TABLES = {own.__name__: own for own in (snr, clipped, doubt, cost)}


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = timing.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--every", type=int, default=16, help="take one utterance of so many")
    parser.add_argument("--hours", type=float, default=0.5, help="of each set, for the cost")
    args = parser.parse_args(argv)
    for name in args.only:
        TABLES[name](args)
        print()


if __name__ == "__main__":
    main()
