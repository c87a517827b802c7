"""What the recipes share that judge by word recognition."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from recipes.as_published import QUIET
from recipes.papers import endpoints
from torchepd import checkpoints, words
from torchepd.evaluation.trials import Trial, read_trial
from torchepd.io.labels.manifests import Entry, read_manifest
from torchepd.recognition.base import Recogniser
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.hmms.recognisers import plan_for
from torchepd.training.recordings import Recording, read_recording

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
    return [read_recording(entry, sample_rate) for entry in entries]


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


def times(find: Callable[[Tensor, Tensor], Tensor], trials: Sequence[Trial]) -> list[list[float]]:
    """Each trial's seconds, from a function of a batch that gives `(n, 2)` rows and samples."""
    found = []
    for waveforms, lengths, _ in endpoints.batches(trials):
        rows, samples = find(waveforms, lengths).unbind(1)
        seconds = samples / trials[0].sample_rate
        found += [seconds[rows == row].tolist() for row in range(len(lengths))]
    return found


def share(flags: Tensor) -> str:
    """How many of them are true, in percent."""
    return f"{100 * flags.double().mean():.1f}"
