"""From a device's name to a device that works, and telling apart the ways in which it fails."""

import re

import torch

_NO_MEMORY = re.compile(r"out of memory|ALLOC_FAILED|ALLOCATION_FAILED|can't allocate memory")
_FAULT = re.compile(r"AcceleratorError|\w+: (CUDA|cuDNN|cuFFT|HIP) (driver )?error")


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device called `name`; "auto" is CUDA where there is one, else the CPU.

    Raises:
        ValueError: no device has that name, or this machine lacks it.
    """
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"unknown device {name!r}; try auto, cpu, cuda or cuda:0") from error
    if device.type == "cpu":
        return torch.device("cpu")
    present = torch.accelerator.current_accelerator(check_available=True)
    if present is None or present.type != device.type:
        raise ValueError(f"device {name} is not available on this machine; try cpu")
    if (device.index or 0) >= (count := torch.accelerator.device_count()):
        raise ValueError(f"device {name} is not available: this machine has {count}")
    return device


def is_out_of_memory(error: Exception) -> bool:
    """Only torch's own allocator raises a class for it; cuBLAS, cuFFT and Apple's GPUs do not."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    return isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)) is not None


def is_device_error(error: Exception) -> bool:
    """Whether the hardware is at fault, and not the program."""
    return is_out_of_memory(error) or _FAULT.match(f"{type(error).__name__}: {error}") is not None


def failure(device: torch.device | str, error: Exception) -> OSError:
    """What ends a run whose device has stopped working. Torch's advice on debugging is left out."""
    cause = str(error).strip().partition("\n")[0] or type(error).__name__
    return OSError(f"device {device} failed: {cause}")
