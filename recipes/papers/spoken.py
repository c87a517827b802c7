"""What the recipes share that judge by word recognition."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from recipes.as_published import QUIET
from torchepd import checkpoints, words
from torchepd.evaluation.trials import Trial, read_trial
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.recognition.base import Recogniser
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.hmms.recognisers import plan_for
from torchepd.training.recordings import Recording

BATCH = 32
SOURCE = "commands"


class Words(NamedTuple):
    """Rows with a word each: those of the split `train`, and the others, to test on."""

    training: list[Entry]
    testing: list[Entry]

    @classmethod
    def read(cls, manifest: Path) -> "Words":
        """The corpus's `commands` if the manifest has them, or else every row with a `text`."""
        try:
            rows = [entry for entry in read_manifest(manifest) if "text" in entry.extra]
        except (OSError, ValueError) as error:
            raise SystemExit(str(error)) from None
        rows = [entry for entry in rows if entry.extra.get("source") == SOURCE] or rows
        training = [entry for entry in rows if entry.extra.get("split") == "train"]
        if not 0 < len(training) < len(rows):
            raise SystemExit(f"{manifest}: needs rows with a `text`, in `train` and outside it")
        return cls(training, [entry for entry in rows if entry.extra.get("split") != "train"])

    def trials(self, sample_rate: int) -> list[Trial]:
        """The test words. One without segments is taken to be cut close."""
        trials = [read_trial(entry).at(sample_rate) for entry in self.testing]
        return [t._replace(segments=t.segments or [(0.0, t.duration)]) for t in trials]

    def right(self, heard: Sequence[str | None]) -> Tensor:
        """Bool, for each test word."""
        pairs = zip(heard, self.testing, strict=True)
        return torch.tensor([word == entry.extra["text"] for word, entry in pairs])


def recordings(entries: Sequence[Entry], sample_rate: int) -> list[Recording]:
    """The rows' audio, for training."""
    return [
        Recording(e.id, read_trial(e).at(sample_rate).audio, e.segments, dict(e.extra))
        for e in entries
    ]


def trained(
    method: str, data: Callable[[], RecordingData], args: argparse.Namespace, **settings: Any
) -> Recogniser:
    """A new recogniser, which the output folder keeps; `--only` takes the one that is there."""
    variant = "".join(f"-{name}-{value}" for name, value in settings.items())
    path = args.output / f"{method}{variant}.safetensors"
    if not (args.only and path.exists()):
        plan = plan_for(method, data(), **settings)
        fit(plan.task, plan.data, epochs=plan.epochs, seed=args.seed, **QUIET)
        checkpoints.save(plan.model, path, credits=f"Trained on {args.manifest.name}.")
    return words.load(path)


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


def times(find: Callable[[Tensor, Tensor], Tensor], trials: Sequence[Trial]) -> list[list[float]]:
    """Each trial's seconds, from a function of a batch that gives `(n, 2)` rows and samples."""
    found = []
    for waveforms, lengths, _ in batches(trials):
        rows, samples = find(waveforms, lengths).unbind(1)
        seconds = samples / trials[0].sample_rate
        found += [seconds[rows == row].tolist() for row in range(len(lengths))]
    return found


def share(flags: Tensor) -> str:
    """How many of them are true, in percent."""
    return f"{100 * flags.double().mean():.1f}"
