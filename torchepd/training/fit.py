"""The one place that builds a Lightning trainer."""

import os
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import ModelCheckpoint

SAVE_EVERY_STEPS = 500


def fit(
    task: lightning.LightningModule,
    data: lightning.LightningDataModule,
    *,
    epochs: int = -1,
    steps: int = -1,
    seed: int = 0,
    devices: int = 1,
    accelerator: str = "auto",
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **trainer_options: Any,
) -> lightning.Trainer:
    """Train with Lightning, and give the trainer.

    Args:
        task, data: what learns, and from what.
        epochs, steps: how long; -1 is no limit.
        seed: fixes the order and the noise.
        devices, accelerator: as for Lightning's `Trainer`. Several devices use DDP.
        run_dir: the folder that keeps the run's state, as `last.ckpt`, while it proceeds.
        resume: carry on from that state, or start afresh if none was saved yet.
        trainer_options: further keywords of the `Trainer`.
    """
    lightning.seed_everything(seed, verbose=False)
    last = None if run_dir is None else Path(run_dir) / "last.ckpt"
    callbacks = list(trainer_options.pop("callbacks", []))
    if last is not None:
        by_steps = steps > 0
        callbacks.append(
            ModelCheckpoint(
                last.parent,
                filename=last.stem,
                enable_version_counter=False,
                every_n_train_steps=min(SAVE_EVERY_STEPS, max(steps // 4, 1)) if by_steps else None,
                save_on_train_epoch_end=not by_steps,
            )
        )
    defaults: dict[str, Any] = {
        "logger": False,
        "limit_val_batches": 0,
        "enable_model_summary": False,
        "enable_checkpointing": last is not None,
        "strategy": "ddp" if devices > 1 else "auto",
        "use_distributed_sampler": False,
    }
    trainer = lightning.Trainer(
        max_epochs=epochs,
        max_steps=steps,
        devices=devices,
        accelerator=accelerator,
        callbacks=callbacks,
        **defaults | trainer_options,
    )
    saved = last if resume and last is not None and last.exists() else None
    trainer.fit(task.train().requires_grad_(True), datamodule=data, ckpt_path=saved)
    return trainer
