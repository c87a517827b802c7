"""What the recipes share that score a paper's detectors against labels."""

import argparse
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from recipes import corpus
from torchepd.cli.options import whole_number
from torchepd.detectors.base import Detector
from torchepd.evaluation.trials import Noise, Trial, labelled_entries, read_trial
from torchepd.io.atomic import replacing
from torchepd.io.labels.manifests import read_manifest
from torchepd.metrics import Scores

BATCH = 32
ENGINES = ("helicopter", "boat")  # the nearest to a car that the corpus has


class Table(NamedTuple):
    """Each row's first cell names it."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        """Unpadded, so that one row can be replaced without touching the others."""
        rule = "|---|" + "--:|" * (len(self.head) - 1)
        head, *rows = (f"| {' | '.join(cells)} |" for cells in (self.head, *self.rows))
        return "\n".join([head, rule, *rows])


def label(name: str) -> str:
    """A row's first cell: the detector as code, then whatever follows a comma."""
    detector, comma, remark = name.partition(",")
    return f"`{detector}`{comma}{remark}"


def parse(
    description: str | None,
    name: str,
    argv: Sequence[str] | None,
    *,
    words: str = "eval-words",
    phones: bool = False,
) -> argparse.Namespace:
    """A recipe's options; the manifests default to the corpus's."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("manifest", nargs="?", type=Path, help=f"labelled words (default: the corpus's {words})")
    add(
        "--noise", type=Path, metavar="MANIFEST", help="with a `kind` a row (default: the corpus's)"
    )
    add("-o", "--output", type=Path, default=Path("runs/papers", name), help="default: %(default)s")
    add("--only", nargs="+", metavar="NAME", help="run just these rows' detectors, such as hybrid")
    add("--page", type=Path, help="also put the new rows into this page's tables")
    add("--seed", type=whole_number(0), default=0)
    if phones:
        add("--phones", type=Path, metavar="MANIFEST", help="with `phones` (default: the corpus's)")
    args = parser.parse_args(argv)
    args.manifest = args.manifest or corpus.manifest(words)
    args.noise = args.noise or corpus.manifest("noise")
    return args


def words(manifest: Path, sample_rate: int) -> list[Trial]:
    """The manifest's recordings."""
    try:
        return [read_trial(entry).at(sample_rate) for entry in labelled_entries(manifest)]
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None


def extended(word: Trial, seconds: float = 0.5) -> Trial:
    """`word` with more of its own background at each end, mirrored from its outer margins.

    With silence there instead, the splice itself would be a step in level, and found as speech.
    """
    rate, extra = word.sample_rate, round(seconds * word.sample_rate)
    start, end = (word.segments[0][0], word.segments[-1][1]) if word.segments else (0.0, 0.0)
    head = word.audio[: max(round(start * rate * 2 / 3), 1)]
    tail = word.audio[-max(round((word.duration - end) * rate / 2), 1) :]
    before = np.pad(head, (extra, 0), "reflect")[:extra]
    after = np.pad(tail, (0, extra), "reflect")[len(tail) :]
    spans = [(a + extra / rate, b + extra / rate) for a, b in word.segments]
    return Trial(word.id, np.concatenate([before, word.audio, after]), rate, spans)


def joined(trials: Sequence[Trial]) -> Trial:
    """One recording after another."""
    starts = np.cumsum([0.0, *(trial.duration for trial in trials)]).tolist()
    spans = [(at + a, at + b) for t, at in zip(trials, starts, strict=False) for a, b in t.segments]
    audio = np.concatenate([trial.audio for trial in trials])
    return Trial(trials[0].id, audio, trials[0].sample_rate, spans)


def strings(words: Sequence[Trial], count: int) -> list[Trial]:
    """The words, all at one level, `count` at a time."""
    level = [w._replace(audio=w.audio * (0.05 / max(w.audio.std(), 1e-9))) for w in words]
    return [joined(level[first : first + count]) for first in range(0, len(level), count)]


def noise_of(manifest: Path, kinds: Sequence[str]) -> Noise:
    """The clips of these kinds that no detector was trained on."""
    clips = [
        entry
        for entry in read_manifest(manifest)
        if entry.extra.get("kind") in kinds and entry.extra.get("split") != "train"
    ]
    if not clips:
        raise SystemExit(f"{manifest}: no row outside `train` has the kind {' or '.join(kinds)}")
    return Noise(clips)


def wanted(names: Collection[str], only: Sequence[str] | None) -> list[str]:
    """Those of `names` that `--only` asks for; without it, all."""
    if unknown := set(only or ()) - set(names):
        raise SystemExit(f"unknown {', '.join(unknown)}; choose from: {'; '.join(names)}")
    return [name for name in names if not only or name in only]


def chosen(detectors: Mapping[str, Detector], only: Sequence[str] | None) -> dict[str, Detector]:
    """The detectors asked for, none of them padding its segments."""
    for detector in detectors.values():
        detector.pad = 0.0
    return {name: detectors[name] for name in wanted(detectors, only)}


def batches(trials: Sequence[Trial]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Waveforms, their lengths, and the `(batch, 2)` samples between which their labels lie."""
    for first in range(0, len(trials), BATCH):
        rows = trials[first : first + BATCH]
        seconds = [(t.segments[0][0], t.segments[-1][1]) if t.segments else (0, 0) for t in rows]
        yield (
            pad_sequence([torch.from_numpy(t.audio) for t in rows], batch_first=True),
            torch.tensor([len(t.audio) for t in rows]),
            (torch.tensor(seconds) * rows[0].sample_rate).round().long(),
        )


def find(detector: Detector, trials: Sequence[Trial]) -> list[list[list[float]]]:
    """Each trial's segments in seconds, found a batch at a time."""
    found = []
    for waveforms, lengths, _ in batches([trial.at(detector.sample_rate) for trial in trials]):
        spans = detector.segments(waveforms, lengths)
        seconds = spans[:, 1:].double() / detector.sample_rate
        found += [seconds[spans[:, 0] == row].tolist() for row in range(len(lengths))]
    return found


def score(detector: Detector, trials: Sequence[Trial]) -> Scores:
    """The scores of what `find` finds."""
    scores = Scores()
    for trial, segments in zip(trials, find(detector, trials), strict=True):
        scores.add(trial.segments, segments, trial.duration)
    return scores


def publish(tables: Sequence[Table], args: argparse.Namespace) -> None:
    """Print the tables, write them to the output folder, and refresh those that the page shows."""
    text = "\n\n".join(table.markdown() for table in tables)
    print(text)
    with replacing(args.output / "tables.md") as scratch:
        scratch.write_text(f"{text}\n", encoding="utf-8")
    if args.page:
        page = args.page.read_text(encoding="utf-8")
        if not any(table.markdown().splitlines()[0] in page for table in tables):
            raise SystemExit(f"{args.page}: shows none of these tables")
        for table in tables:
            page = refreshed(page, table)
        with replacing(args.page) as scratch:
            scratch.write_text(page, encoding="utf-8")


def refreshed(page: str, table: Table) -> str:
    """`page` with `table`'s rows in place of their namesakes, if it has that table's head."""
    head, _, *rows = table.markdown().splitlines()
    match = re.search(rf"^{re.escape(head)}\n(\|.*\n)+", page, re.MULTILINE)
    if match is None:
        return page
    by_name = {line.split("|")[1]: line for line in (*match[0].splitlines(), *rows)}
    return page.replace(match[0], "\n".join(by_name.values()) + "\n")
