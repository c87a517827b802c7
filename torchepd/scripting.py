"""TorchScript without its noise."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


@contextmanager
def no_deprecation_notice() -> Iterator[None]:
    """Hide that `torch.jit` is deprecated, about which our callers can do nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*")
        yield


def script(module: nn.Module) -> torch.jit.ScriptModule:
    """`torch.jit.script`, quietly."""
    with no_deprecation_notice():
        return torch.jit.script(module)


def plain_error(error: Exception) -> Exception:
    """The `ValueError` that scripted code raised, out of its wrapping; else `error` itself."""
    _, found, message = str(error).rpartition("builtins.ValueError: ")
    return ValueError(message.strip()) if found else error
