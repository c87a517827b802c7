"""What the recipes of the two-HMM detectors and the discrete HMM share."""

import argparse
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from recipes import corpus
from torchepd import checkpoints
from torchepd.io.labels.manifests import Entry
from torchepd.training.data import RecordingData
from torchepd.training.fit import fit
from torchepd.training.hmms.baum_welch import BaumWelchTask
from torchepd.training.recordings import load_recordings


def main(
    method: str,
    task: Callable[[Any], BaumWelchTask],
    *,
    epochs: int,
    threshold: float = 0.5,
    training: dict[str, Any] | None = None,
    running: dict[str, Any] | None = None,
) -> None:
    """Train `method` on a twentieth of the corpus, in white and real noise, and save it.

    `training` and `running` are its settings while it learns, and those that it is saved with.
    """
    parser = argparse.ArgumentParser(description=f"Train the {method} that ships.")
    parser.add_argument("-o", "--output", type=Path, help="default: the package's own weights")
    output = parser.parse_args().output or checkpoints.WEIGHTS / f"{method}.safetensors"
    torch.manual_seed(0)
    detector: Any = checkpoints.build(method, **training or {})
    rate = detector.sample_rate
    speech = load_recordings(corpus.manifest("speech"), rate, split="train", keep=_sampled)
    noise = load_recordings(corpus.manifest("noise"), rate, split="train", keep=_steady)
    clips = [recording.audio for recording in noise]
    data = RecordingData(speech, rate, noise=clips, snr=(5, 35), white=0.3, silence=(0.3, 0.8))
    fit(task(detector), data, epochs=epochs, enable_progress_bar=False)
    shipped: Any = checkpoints.build(method, **running or {})
    shipped.load_state_dict(detector.state_dict())
    shipped.threshold = threshold
    checkpoints.save(shipped, output, credits=corpus.CREDITS)
    print(f"wrote {output}")


def _sampled(entry: Entry) -> bool:
    return zlib.crc32(entry.id.encode()) % 20 == 0


def _steady(entry: Entry) -> bool:
    """Three Gaussians or four symbols cannot tell a bark from a word, and should not try."""
    return entry.extra.get("kind") in ("rain", "helicopter", "airconditioner", "vacuumcleaner")
