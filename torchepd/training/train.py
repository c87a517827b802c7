"""From a manifest to a checkpoint, for any method that can be trained."""

import json
import math
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities import rank_zero_only

from torchepd import checkpoints, recognition
from torchepd.detectors import AS_PUBLISHED, DEFAULT, NAMED
from torchepd.detectors.base import Detector
from torchepd.detectors.model import Model
from torchepd.inference.configure import configured
from torchepd.inference.devices import choose_device
from torchepd.io.atomic import refuse_input, replacing
from torchepd.io.labels.manifests import read_manifest
from torchepd.io.labels.tally import SpeechLabel
from torchepd.training.fit import fit
from torchepd.training.hmms.baum_welch import ONE_DEVICE, BaumWelchTask
from torchepd.training.holding_out import before_and_after
from torchepd.training.job import File, Job, Plan
from torchepd.training.progress import ProgressLines

# Each method's "module:function" in this package, which turns a `Job` into a `Plan`.
PLANS = {
    "hybrid": "hybrids.plan:plan",
    "hybrid-large": "hybrids.plan:plan",
    "hybrid-xl": "hybrids.plan:plan",
    "hybrid-live": "hybrids.plan:plan",
    "dnhmm": "word_hmm:plan",
    "hmmseg": "word_hmm:plan",
    "two-hmm": "hmms.labelled:plan_two_hmm",
    "two-hmm-adaptive": "hmms.labelled:plan_two_hmm",
    "discrete-hmm": "hmms.labelled:plan_discrete_hmm",
    "voiced": "hmms.monophones:plan",
    "whole-word": "hmms.recognisers:plan",
    "islands": "hmms.recognisers:plan",
    "islands-reference": "hmms.recognisers:plan",
}
PLANS |= {
    name + AS_PUBLISHED: plan
    for name, plan in PLANS.items()
    if name + AS_PUBLISHED in NAMED | recognition.METHODS
}


def train(
    manifest: File,
    output: File,
    *,
    detector: File = DEFAULT,
    from_scratch: bool = False,
    split: str | None = None,
    noise: File | None = None,
    rooms: File | None = None,
    snr: tuple[float, float] | None = None,
    silence: float | None = None,
    algorithm: str | None = None,
    rate: float | None = None,
    epochs: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "auto",
    devices: int = 1,
    resume: bool = False,
    progress: bool = True,
    learn_wavelet: bool = False,
    speech_label: SpeechLabel = None,
    hold_out: float | None = None,
) -> Model:
    """Fine-tune `detector`, a name or a checkpoint, and write the checkpoint `output`.

    Args:
        manifest: the recordings, in any format that torchepd reads.
        from_scratch: start from new weights, not from those that ship under the name.
        split: use only the rows with this `split`.
        noise, rooms: manifests of audio without speech, and of impulse responses.
        snr: the range in dB at which to add `noise`, or white noise without it.
        silence: add between half this many seconds and all of them at each end of a recording.
        algorithm: "baum-welch" or "gradient", where the method offers both.
        rate: the learning rate.
        epochs, steps: how long to train, one or the other; by default the method chooses.
        seed: fixes new weights, the order and the noise.
        device: "auto", "cpu", "cuda" or "cuda:1".
        devices: how many processes share the work, one on each GPU or all on the CPU.
        resume: carry on from the state that a run keeps in the folder `OUTPUT.run`.
        progress: show how far it is, and at the end the scores before and after.
        learn_wavelet: for `dnhmm`, train its denoiser's filters too, by gradient. It needs labels.
        speech_label: the text, or the texts, of the labels that are speech, if not all are.
        hold_out: the share of the labelled recordings that is set aside for those scores, when a
            detector is fine-tuned; by default 0.15 for the hybrids, and none for the others.

    Returns:
        The trained model, as `output` holds it.

    Example:
        >>> from pathlib import Path
        >>> from torchepd.training.train import train
        >>> _ = Path("own.txt").write_text("examples/sample.wav")
        >>> train("own.txt", "own.safetensors", detector="dnhmm", epochs=1, progress=False)
        DNHMM(...)
    """
    method, start = _starting_point(detector, from_scratch)
    job = Job(
        method, manifest, start, split, noise, rooms, snr, silence, algorithm, rate, epochs, steps,
        seed, devices, learn_wavelet, speech_label, hold_out,
    )  # fmt: skip
    _check(job)
    _check_output(Path(output), job, detector)
    hardware = _hardware(device, devices)
    lightning.seed_everything(seed, verbose=False)
    module, function = PLANS[method].split(":")
    plan: Plan = getattr(import_module(f"torchepd.training.{module}"), function)(job)
    _check_algorithm(job, plan)
    run_dir = Path(f"{output}.run")
    learnt, aside = job.division
    unheard = _prepare(run_dir, method, plan, [recording.id for recording in aside], resume)
    as_bar = progress and sys.stderr.isatty()
    planned = plan.endless or (epochs is None and steps is None)
    trainer = fit(
        plan.task,
        plan.data,
        epochs=plan.epochs if planned else epochs or -1,
        steps=plan.steps if planned else steps or -1,
        seed=seed,
        run_dir=run_dir,
        resume=resume,
        enable_progress_bar=as_bar,
        callbacks=[ProgressLines()] if progress and not as_bar else [],
        **hardware,
    )
    model = plan.model.cpu().eval().requires_grad_(False)
    if not all(weights.isfinite().all() for weights in model.parameters()):
        raise ValueError("training diverged, and nothing was written: try a lower learning rate")
    if trainer.is_global_zero:
        credits = f"{model.credits} Trained on {Path(manifest).name}.".strip()
        checkpoints.save(model, output, credits=credits)
        if progress and isinstance(start, Detector):
            old, new = (
                configured(path).to(choose_device(device)) for path in (detector, Path(output))
            )
            aside = [recording for recording in aside if recording.id in (unheard or ())]
            print(before_and_after(old, new, learnt, aside), file=sys.stderr)
    return model


def _starting_point(detector: File, from_scratch: bool) -> tuple[str, Model | None]:
    """The method, and the model to fine-tune, if any."""
    if isinstance(detector, str) and detector in PLANS:
        shipped = checkpoints.WEIGHTS / f"{detector}.safetensors"
        fresh = from_scratch or (detector not in NAMED and not shipped.exists())
        return detector, None if fresh else checkpoints.read(shipped)
    if not (detector in NAMED or Path(detector).suffix or Path(detector).is_file()):
        raise ValueError(f"unknown detector {detector!r}; these can be trained: {', '.join(PLANS)}")
    model = None if detector in NAMED else checkpoints.read(detector)
    method = str(detector) if model is None else checkpoints.method_of(model)
    if method not in PLANS:
        raise ValueError(f"{method} has no weights to train; these do: {', '.join(PLANS)}")
    if from_scratch:
        raise ValueError(f"to train from scratch, name the method ({method}), not a checkpoint")
    return method, model


def _check(job: Job) -> None:
    if job.epochs is not None and job.steps is not None:
        raise ValueError("give epochs or steps, not both")
    for name in ("epochs", "steps", "devices", "rate"):
        value = getattr(job, name)
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be above 0, not {value}")
    if not 0 <= job.seed < 2**32:
        raise ValueError(f"seed must lie between 0 and {2**32 - 1}, not {job.seed}")
    if job.hold_out is not None and not isinstance(job.start, Detector):
        raise ValueError("the option hold_out applies only to fine-tuning a detector")
    if not 0 <= (job.hold_out or 0) < 1:
        raise ValueError(f"hold_out must be a share, from 0 to under 1, not {job.hold_out}")
    if job.learn_wavelet and job.method != "dnhmm":
        raise ValueError(f"only dnhmm can learn a wavelet, not {job.method}")
    if job.algorithm not in (None, "baum-welch", "gradient"):
        raise ValueError(f'algorithm must be "baum-welch" or "gradient", not {job.algorithm!r}')


def _check_output(output: Path, job: Job, detector: File) -> None:
    if output.is_dir():
        raise IsADirectoryError(f"{output}: is a folder; name the checkpoint file to write")
    if not output.exists():
        return
    manifests = [path for path in (job.manifest, job.noise, job.rooms) if path is not None]
    listed = (read_manifest(path, on_warning=lambda message: None) for path in manifests)
    audio = [entry.audio_filepath for entries in listed for entry in entries]
    start = checkpoints.WEIGHTS / f"{detector}.safetensors" if detector in PLANS else detector
    refuse_input(output, [*manifests, *audio, start])


def _check_algorithm(job: Job, plan: Plan) -> None:
    counting = isinstance(plan.task, BaumWelchTask)
    if job.algorithm == ("gradient" if counting else "baum-welch"):
        raise ValueError(f"{job.method} cannot be trained by {job.algorithm}")
    if counting and job.devices > 1:
        raise ValueError(ONE_DEVICE)
    if counting and job.rate is not None:
        raise ValueError("Baum-Welch has no learning rate")


def _hardware(device: str, devices: int) -> dict[str, Any]:
    chosen = choose_device(device)
    if chosen.type != "cpu" and devices > (count := torch.accelerator.device_count()):
        raise ValueError(f"{devices} devices were asked for, and this machine has {count}")
    if chosen.index is None:
        return {"accelerator": chosen.type, "devices": devices}
    if devices > 1:
        raise ValueError(f"{device} is one device; for several, name only the kind: {chosen.type}")
    return {"accelerator": chosen.type, "devices": [chosen.index]}


@rank_zero_only
def _prepare(run_dir: Path, method: str, plan: Plan, aside: list[str], resume: bool) -> list[str]:
    """Note what the run is, so that only the same kind of run can resume it.

    Returns:
        The ids of `aside` that no earlier part of the run has trained on.
    """
    note, state = run_dir / "run.json", run_dir / "last.ckpt"
    settings = json.loads(json.dumps(plan.model.settings))
    tasks = [kind.__name__ for kind in type(plan.task).__mro__]
    if not resume:
        state.unlink(missing_ok=True)
    elif state.exists():
        earlier = json.loads(note.read_text()) if note.exists() else {}
        # An older release may have known fewer settings, and only the task's parent.
        is_alike = settings | earlier.get("settings", {}) == settings
        if not (is_alike and earlier.get("method") == method and earlier.get("task") in tasks):
            raise ValueError(f"{run_dir}: holds a run of another detector or algorithm")
        aside = sorted(set(aside).intersection(earlier.get("aside", [])))
    run = {"method": method, "task": tasks[0], "settings": settings, "aside": aside}
    with replacing(note) as scratch:
        scratch.write_text(json.dumps(run, sort_keys=True))
    return aside
