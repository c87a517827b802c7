"""A stand-in for a GPU. Its tensors hold real values, but are not on the CPU as torch sees it.

Code therefore takes its branches for other devices. As on a GPU, mixing devices and `.numpy()`
raise, and memory can run out. A test asks for the `simulated` fixture; `python -m tests.simulated`
is the command line with this device present. It has no pinned memory, autocast or backward pass,
and its faults must not be raised inside TorchScript, which cannot carry a Python exception.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.simulated import tensors
from tests.simulated.hardware import DEVICE, Hardware

__all__ = ["DEVICE", "Hardware", "plugged_in"]


@contextmanager
def plugged_in(**settings) -> Iterator[Hardware]:
    """Make `DEVICE` this machine's accelerator for a while. The keywords are `Hardware`'s."""
    _register_backend()
    hardware = Hardware(**settings)
    accelerator = {
        "current_accelerator": lambda check_available=False: torch.device(DEVICE.type),
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device_index": lambda: 0,
        "synchronize": lambda device=None: hardware.wait(),
        "empty_cache": lambda: None,
    }
    with (
        mock.patch.object(tensors, "hardware", hardware),
        mock.patch.object(torch.get_device_module(DEVICE), "is_available", lambda: True),
        mock.patch.multiple(torch.accelerator, **accelerator),
    ):
        yield hardware


@functools.cache
def _register_backend() -> torch.library.Library:
    """This cannot be undone. Given a name, the backend would stay the accelerator for good."""
    _setup_privateuseone_for_python_backend()
    torch.get_device_module(DEVICE).get_amp_supported_dtype = lambda: [torch.half, torch.bfloat16]
    # While any backend is available, `FakeTensorMode` takes CUDA to be real too.
    torch.get_device_module(DEVICE).is_available = lambda: False
    return tensors.register_operators()
