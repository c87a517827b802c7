"""Progress as plain lines, for a log file, where a bar cannot be redrawn."""

import sys
import time
from datetime import timedelta
from typing import Any

import lightning

LINES = 10  # in a run, and more if it is slow
PATIENCE = 30.0  # seconds


class ProgressLines(lightning.Callback):
    """Prints a line after the first batch, each tenth of the run, and each `PATIENCE`."""

    def on_train_start(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        self.began = self.printed = time.monotonic()
        self.first, self.tenth = _share_done(trainer, 0), -1

    def on_train_batch_end(
        self, trainer: lightning.Trainer, task: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        now, done = time.monotonic(), _share_done(trainer, index + 1)
        is_due = int(done * LINES) > self.tenth or now - self.printed > PATIENCE
        if not (is_due and trainer.is_global_zero):
            return
        if trainer.max_steps > 0:
            line = f"step {trainer.global_step} of {trainer.max_steps}"
        else:
            line = f"epoch {trainer.current_epoch + 1} of {trainer.max_epochs}, {done:.0%} done"
        if self.tenth >= 0 and self.first < done < 1:  # the first batch is no guide
            left = (now - self.began) * (1 - done) / (done - self.first)
            line += f", about {timedelta(seconds=round(left))} left"
        print(line, file=sys.stderr, flush=True)
        self.printed, self.tenth = now, int(done * LINES)


def _share_done(trainer: lightning.Trainer, batches: int) -> float:
    """From 0 to 1, after `batches` of the present epoch."""
    if trainer.max_steps > 0:
        return trainer.global_step / trainer.max_steps
    epochs = trainer.current_epoch + batches / trainer.num_training_batches
    return epochs / (trainer.max_epochs or 1)
