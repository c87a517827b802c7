"""Baum-Welch as a Lightning task: each epoch is one round of counting and one update."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import lightning
import torch
from torch import Tensor, nn

from torchepd.hmm import HMM, BaumWelch
from torchepd.training.data import Batch

ONE_DEVICE = "Baum-Welch runs on one device: use 1, or train by gradient where the method allows"


class Observation(NamedTuple):
    """What one HMM sees of a batch.

    Attributes:
        features: `(batch, frames, ...)`, with `lengths`, `(batch,)`.
        paths: `(batch, frames)`, a first guess at the states, for a model that is not trained yet.
        allowed: `(batch, frames, states)` bool, the states that the labels permit; None for all.
    """

    features: Tensor
    lengths: Tensor
    paths: Tensor
    allowed: Tensor | None = None


class BaumWelchTask(lightning.LightningModule):
    """Trains `hmms`, which are parts of `model`. A method supplies `observe`.

    Args:
        fresh: first estimate the emissions from the observations' `paths`.
        variance_floor: as for `BaumWelch`.

    Attributes:
        history: each round's log-likelihood a frame before its update, averaged over the HMMs.
    """

    def __init__(
        self, model: nn.Module, hmms: Sequence[HMM], *, fresh: bool, variance_floor: float = 0.01
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.fresh = model, fresh
        self.counters = [BaumWelch(hmm, variance_floor=variance_floor) for hmm in hmms]
        self.history: list[float] = []

    def observe(self, batch: Batch) -> Sequence[Observation | None]:
        """An observation for each of the HMMs, or None where the batch holds nothing for it."""
        raise NotImplementedError

    @torch.no_grad()
    def start(self, batches: Iterable[Batch]) -> None:
        """Estimate the emissions from the first guesses."""
        for batch in batches:
            moved = self.transfer_batch_to_device(batch, self.device, 0)
            for counter, seen in zip(self.counters, self.observe(moved), strict=True):
                if seen is not None:
                    counter.accumulate_paths(seen.features, seen.lengths, seen.paths)
        for counter in self.counters:
            counter.update()

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise ValueError(ONE_DEVICE)

    def on_train_start(self) -> None:
        if self.fresh and self.global_step == 0:
            self.start(self.trainer.train_dataloader or ())

    def training_step(self, batch: Batch) -> None:
        with torch.no_grad():
            for counter, seen in zip(self.counters, self.observe(batch), strict=True):
                if seen is not None:
                    counter.accumulate(seen.features, seen.lengths, seen.allowed)
        if self.trainer.is_last_batch:
            self.history.append(sum(c.update() for c in self.counters) / len(self.counters))
            self.log("log_likelihood", self.history[-1], prog_bar=True, batch_size=1)
            optimizer: Any = self.optimizers()
            optimizer.step()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # It never meets a gradient. Lightning counts steps, and saves a run, only through one.
        return torch.optim.SGD(self.parameters(), lr=0.0)
