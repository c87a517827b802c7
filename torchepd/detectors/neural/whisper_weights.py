"""Where the weights of Whisper's encoder come from: a local folder, or Hugging Face."""

import hashlib
import os
import re
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

import safetensors
from torch import Tensor

FOLDER_VARIABLE = "TORCHEPD_WHISPER"
FILE = "model.safetensors"
PREFIX = "model.encoder."
# By their words, since a part of the hub's client that is written in Rust gives no error number.
_DISK = "(?i)no space|enough space|quota exceeded|too large|read-only file|permission denied"


class Release(NamedTuple):
    """A commit of a model's repository, and the SHA-256 of its encoder's tensors in name order."""

    revision: str
    checksum: str


# A stored checkpoint names one of these, so none may change.
RELEASES = {
    "openai/whisper-base": Release(
        "e37978b90ca9030d5170a5c07aadb050351a65bb",
        "8b102503cb59a289da2992a8dad50eac9b648f5ce2558aafead2f99747845ce7",
    ),
    "openai/whisper-small": Release(
        "973afd24965f72e36ca33b3055d56a652f456b4d",
        "27a03bc4fcd373e9b7460cfaa752df62ec96d942c13b728eecc058a296a22971",
    ),
}


def encoder_weights(model: str) -> dict[str, Tensor]:
    """The encoder's tensors, checked. They are downloaded the first time.

    Raises:
        OSError: they cannot be had, or are not the right ones.
    """
    if model not in RELEASES:
        raise ValueError(f"unknown encoder {model!r}; choose from {', '.join(RELEASES)}")
    folder = os.environ.get(FOLDER_VARIABLE)
    path = Path(folder).expanduser() / FILE if folder else _downloaded(model)
    remedy = (
        f"set {FOLDER_VARIABLE} to a folder that holds {FILE} of {model}, or unset it to download"
        if folder
        else "delete it, and it is downloaded again"
    )
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file; {remedy}")
    try:
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            names = sorted(name for name in file.keys() if name.startswith(PREFIX))  # noqa: SIM118
            weights = {name.removeprefix(PREFIX): file.get_tensor(name).float() for name in names}
    except safetensors.SafetensorError:
        weights = {}
    if checksum(weights) != RELEASES[model].checksum:
        raise OSError(f"{path.resolve()}: is damaged, or is not {model}; {remedy}")
    return weights


def checksum(weights: dict[str, Tensor]) -> str:
    """Of the values alone, so that a copy which `transformers` saved again passes too."""
    digest = hashlib.sha256()
    for tensor in weights.values():
        digest.update(tensor.numpy().data)
    return digest.hexdigest()


def _downloaded(model: str) -> Path:
    """The hub's client shows a progress bar, and holds a lock so that one process downloads."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    revision = RELEASES[model].revision
    # `hf_hub_download` may call the hub even for a file that it has.
    if isinstance(cached := try_to_load_from_cache(model, FILE, revision=revision), str):
        return Path(cached)
    try:
        try:
            return Path(hf_hub_download(model, FILE, revision=revision))
        except Exception as error:
            if _status(error) not in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                raise
        # The model is public, but the hub refuses any request with a stale token.
        return Path(hf_hub_download(model, FILE, revision=revision, token=False))
    except Exception as error:  # its HTTP library's errors differ from version to version
        cause, remedy = _explained(error)
        raise OSError(
            f"this detector needs {model} from huggingface.co, which could not be downloaded "
            f"({cause}); {remedy}, or set {FOLDER_VARIABLE} to a folder that holds its {FILE}"
        ) from error


def _explained(error: Exception) -> tuple[str, str]:
    """Why a download failed, and what to do about it."""
    from huggingface_hub import constants

    if status := _status(error):
        return f"the server answered with HTTP {status}", "try again later"
    first = _causes(error)[-1]
    cause = re.sub(r"\w+://\S+", "its URL", str(first).strip().partition("\n")[0]).rstrip(".")
    if any(re.search(_DISK, str(own)) for own in _causes(error)):
        return cause, f"free or repair {constants.HF_HUB_CACHE}, or move it with HF_HUB_CACHE"
    return cause or type(first).__name__, "go online once"


def _status(error: Exception) -> int | None:
    responses = (getattr(own, "response", None) for own in _causes(error))
    return next((own.status_code for own in responses if own is not None), None)


def _causes(error: BaseException) -> list[BaseException]:
    """It and those that led to it. The hub's client blames most of them on the connection."""
    return [error, *(_causes(error.__cause__) if error.__cause__ else [])]
