"""Print the accuracy tables of docs/comparison.md, from the corpus that TORCHEPD_CORPUS names.

Name detectors or peers to get only their rows, and columns to get only those.
"""

import argparse
from collections.abc import Callable, Sequence

import numpy as np
import torch
from soundfile import LibsndfileError
from tqdm import tqdm

from benchmarks import compare
from benchmarks.peers import PEERS
from benchmarks.trials import TRIALS
from torchepd.detectors import METHODS
from torchepd.evaluation import Found, Trial, report
from torchepd.evaluation.loop import Finder
from torchepd.metrics import Scores, Spans

TURN_PAUSE = 0.8  # seconds; the meetings' labels mark whole turns, with their short pauses
Answers = list[tuple[Trial, Spans]]


def scored(answers: Answers) -> Scores:
    scores = Scores()
    for trial, found in answers:
        scores.add(trial.segments, found, trial.duration)
    return scores


def as_turns(spans: Spans) -> list[tuple[float, float]]:
    """`spans` with the pauses under `TURN_PAUSE` closed."""
    edges = np.array([span[:2] for span in spans]).ravel()
    short = np.flatnonzero(edges[2::2] - edges[1:-1:2] < TURN_PAUSE)
    kept = np.delete(edges, [*(2 * short + 1), *(2 * short + 2)])
    return [(start, end) for start, end in kept.reshape(-1, 2)]


def edges_right(answers: Answers) -> str:
    return " / ".join(map(report.percent, compare.edges_within(scored(answers))))


def time_right(answers: Answers) -> str:
    return report.percent(scored(answers).summary()["p_a"])


def turns_right(answers: Answers) -> str:
    return time_right(
        [(t._replace(segments=as_turns(t.segments)), as_turns(f)) for t, f in answers]
    )


def missed(answers: Answers) -> str:
    """With the count of recordings whose speech was all missed."""
    scores = scored(answers)
    lost = np.isnan(scores.errors[:, 0]).sum()
    return f"{report.percent(scores.summary()['miss_rate'])} ({lost})"


def false_alarms(answers: Answers) -> str:
    return report.percent(scored(answers).summary()["false_alarm_rate"])


def any_found(answers: Answers) -> str:
    return report.percent(float(np.mean([bool(list(found)) for _, found in answers])))


TABLES: dict[str, dict[str, Callable[[Answers], str]]] = {
    "Word edges within 50 ms": {name: edges_right for name in TRIALS if name.startswith("Words")},
    "Time classed correctly": {
        "Sentences, 20 dB": time_right,
        "Sentences, 0 dB": time_right,
        "Meetings": turns_right,
    },
    "Speech missed": dict.fromkeys(
        [
            "Excited",
            "Shouted",
            "Conversation",
            "Bad line",
            "Quiet reply",
            "Sung",
            "Lone words",
        ],
        missed,
    ),
    "False alarms": {
        **dict.fromkeys(["Noise", "Events", "Coughs"], false_alarms),
        "Gates": any_found,
        "Hum": any_found,
    },
}


def answers_of(find: Finder, trials: Sequence[Trial]) -> Answers:
    results = (find(trial.audio.copy(), trial.sample_rate) for trial in trials)
    spans = (result.segments if isinstance(result, Found) else result for result in results)
    return list(zip(trials, spans, strict=True))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--detector", nargs="*", metavar="NAME", help="names or checkpoints")
    add("--peers", nargs="*", choices=PEERS)
    add("--columns", nargs="+", choices=TRIALS, default=list(TRIALS), metavar="TITLE")
    add("--half-encoder", action="store_true", help="quicker, where the processor has bfloat16")
    args = parser.parse_args(argv)
    if not (args.detector or args.peers):
        args.detector = METHODS if args.detector is None else []
        args.peers = PEERS if args.peers is None else []
    torch.set_num_threads(1)
    try:
        finders = compare.unpadded(args.detector or [], args.half_encoder) | compare.installed(
            args.peers or []
        )
        for title, measures in TABLES.items():
            columns = {name: measures[name] for name in measures if name in args.columns}
            if not columns:
                continue
            rows = [[name] for name in finders]
            for column, measure in tqdm(columns.items(), title, leave=False, disable=None):
                trials = list(TRIALS[column]())
                for row, find in zip(rows, finders.values(), strict=True):
                    row.append(measure(answers_of(find, trials)))
            print(f"{title}, %\n\n{report.markdown(['Detector', *columns], rows)}\n", flush=True)
    except (OSError, ValueError, LibsndfileError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
