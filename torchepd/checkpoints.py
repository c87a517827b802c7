"""Checkpoints: safetensors files whose JSON metadata says how to rebuild the model."""

import json
import numbers
import os
from importlib import import_module
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from torchepd import recognition
from torchepd.detectors import AS_PUBLISHED, DEFAULT, METHODS, NAMED
from torchepd.detectors.base import Detector
from torchepd.detectors.model import Model, uncompiled
from torchepd.io.atomic import replacing
from torchepd.segments.options import restored_options, stored_options

FORMAT_VERSION = 1
_INSTALLED = Path(__file__).with_name("weights")
WEIGHTS = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1] / "checkpoints"

_LOCATIONS = {name: f"torchepd.detectors.{method.location}" for name, method in NAMED.items()} | {
    name: f"torchepd.recognition.{location}" for name, location in recognition.METHODS.items()
}


def load(detector: str | os.PathLike[str] = DEFAULT) -> Detector:
    """A detector by name or from a checkpoint, on the CPU, in eval mode, its weights frozen.

    Args:
        detector: a name from `torchepd list`, or the path of a checkpoint.

    Raises:
        ValueError: the name is unknown, or the file is no detector's checkpoint.
        FileNotFoundError: the checkpoint is missing.

    Example:
        >>> import torchepd
        >>> detector = torchepd.load("hybrid-live")
        >>> detector.sample_rate, detector.hop
        (16000, 160)
    """
    if not isinstance(detector, str | os.PathLike):
        raise TypeError(f"expected a detector's name or a checkpoint's path, not {detector!r}")
    if isinstance(detector, str) and detector in NAMED:
        trained = NAMED[detector].trained
        model = read(WEIGHTS / f"{detector}.safetensors") if trained else build(detector)
    elif isinstance(detector, str) and not _looks_like_path(detector):
        raise ValueError(
            f"unknown detector {detector!r}; give a checkpoint's path or one of: "
            + ", ".join(METHODS)
            + f"; all but the hybrids also as NAME{AS_PUBLISHED}"
        )
    else:
        model = read(detector)
    if not isinstance(model, Detector):
        raise ValueError(f"{detector}: holds a {method_of(model)} recogniser, not a detector")
    return model.eval().requires_grad_(False)


def build(method: str, **settings: Any) -> Model:
    """An untrained model of a registered method."""
    module, name = _LOCATIONS[method].split(":")
    own = NAMED[method].settings if method in NAMED else {}
    return getattr(import_module(module), name)(**{**own, **settings})


def method_of(model: Model) -> str:
    """The name under which `model`'s class is registered; of two, the one with its settings."""
    location = f"{type(model).__module__}:{type(model).__name__}"
    for name, known in reversed(_LOCATIONS.items()):
        own = NAMED[name].settings if name in NAMED else {}
        if known == location and all(model.settings.get(k) == v for k, v in own.items()):
            return name
    raise ValueError(f"{type(model).__name__} is not a registered method")


def save(model: Model, path: str | os.PathLike[str], *, credits: str | None = None) -> None:
    """Write a checkpoint, with the model's settings and segment options.

    Args:
        model: a detector or a recogniser.
        path: the file to write, whole or not at all; by custom it ends in `.safetensors`.
        credits: the data that it was trained on; by default what the model already names.

    Raises:
        ValueError: a setting was changed on the model in a way that loading could not repeat.
    """
    model = uncompiled(model)
    description = {
        "format_version": FORMAT_VERSION,
        "method": method_of(model),
        "settings": _current_settings(model),
        "options": stored_options(model) if isinstance(model, Detector) else {},
        "credits": model.credits if credits is None else credits,
    }
    text = json.dumps(description, default=_plain)
    tensors = {k: v.detach().cpu().contiguous().clone() for k, v in model.state_dict().items()}
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {"torchepd": text}))


def read(path: str | os.PathLike[str]) -> Model:
    """Whatever model `save` wrote to `path`, in eval mode, its weights frozen."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint file")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            description = json.loads(file.metadata()["torchepd"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, method = int(description["format_version"]), str(description["method"])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: not a torchepd checkpoint, or a damaged one") from error
    if version > FORMAT_VERSION or method not in _LOCATIONS:
        raise ValueError(
            f"{path}: method {method!r} in format version {version} needs a newer torchepd"
        )
    try:
        with torch.random.fork_rng(devices=[]):  # loading must not disturb a seeded program
            model = build(method, **description["settings"])
        model.load_state_dict(tensors)
        if isinstance(model, Detector):
            vars(model).update(restored_options(description["options"]))
        model.__dict__["credits"] = description["credits"]
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path}: its contents do not fit method {method!r}: {cause}") from error
    return model.eval().requires_grad_(False)


def _current_settings(model: Model) -> dict[str, Any]:
    """The constructor's arguments, with any that has since been changed as an attribute."""

    def values(own: Model) -> dict[tuple[str, str], Any]:
        return {
            (place, name): value
            for place, part in own.named_modules()
            for name, value in vars(part).items()
            if isinstance(value, numbers.Real | str)
        }

    def built(settings: dict[str, Any]) -> dict[tuple[str, str], Any]:
        with torch.random.fork_rng(devices=[]):
            return values(build(method_of(model), **settings))

    now = values(model)
    odd = [key for key in now if now[key] != model.settings.get(key[1], now[key])]
    first = built(model.settings) if odd else {}
    if not (changed := {key[1]: now[key] for key in odd if now[key] != first.get(key)}):
        return model.settings
    second = built(settings := model.settings | changed)
    # Whatever a setting moves in a new model must have moved in this one.
    if any(now.get(k) != second[k] for k in second if k in odd or first.get(k) != second[k]):
        raise ValueError(
            f"{', '.join(changed)} was changed on this model, but other values follow from it; "
            f"build a new {type(model).__name__} with that setting"
        )
    return settings


def _plain(value: Any) -> Any:
    """NumPy's and torch's numbers, for JSON."""
    if not hasattr(value, "tolist"):
        raise ValueError(f"a checkpoint cannot hold the setting {value!r}")
    return value.tolist()


def _looks_like_path(text: str) -> bool:
    path = Path(text)
    return path.is_file() or bool(path.suffix) or len(path.parts) > 1
