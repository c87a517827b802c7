"""torchaudio's mel filters and DCT. It is imported only here, and only when they are wanted."""

from importlib import import_module, metadata
from types import ModuleType

import torch
from torch import Tensor


def mel_bank(
    sample_rate: int, n_fft: int, bands: int, low: float = 0.0, high: float | None = None
) -> Tensor:
    """Triangular filters from `low` to `high` Hz, `(n_fft // 2 + 1, bands)`."""
    top = sample_rate / 2 if high is None else high
    return _functional().melscale_fbanks(n_fft // 2 + 1, low, top, bands, sample_rate)


def dct_matrix(coefficients: int, bands: int) -> Tensor:
    """The orthonormal DCT-II, `(bands, coefficients)`."""
    return _functional().create_dct(coefficients, bands, "ortho")


def _functional() -> ModuleType:
    """A torchaudio built for another torch fails in many ways, and few of them say so."""
    try:
        return import_module("torchaudio.functional")
    except Exception as error:
        cause = " ".join(str(error).split())
        raise ImportError(f"{_mismatch()} (importing it gave: {cause})") from error


def _mismatch() -> str:
    try:
        problem = f"torchaudio {metadata.version('torchaudio')} does not load beside"
    except metadata.PackageNotFoundError:
        problem = "torchaudio is not installed beside"
    build = f"CUDA {torch.version.cuda}" if torch.version.cuda else "no CUDA"
    return (
        f"{problem} torch {torch.__version__} ({build}). Install it from where your torch came: "
        "pip install --force-reinstall --no-deps torchaudio --index-url <your torch's index>; "
        "beside torch 2.9 or 2.10, ask for that same version. The hybrid "
        "detectors work without it"
    )
