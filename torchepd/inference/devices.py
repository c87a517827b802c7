"""A machine's cores and devices: choosing one that works, and telling apart how they fail."""

import math
import os
import re
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import torch

_NO_MEMORY = re.compile(r"out of memory|ALLOC_FAILED|ALLOCATION_FAILED|can't allocate memory")
_FAULT = re.compile(r"AcceleratorError|\w+: (CUDA|cuDNN|cuFFT|HIP) (driver )?error")
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    """The cores that this process may run on, or fewer where a container's CPU quota says so."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    try:
        groups = re.findall(r"(?m)^\d+:(|(?:.*,)?cpu(?:,.*)?):/(.*)$", _OWN_CGROUPS.read_text())
    except OSError:
        return cores
    for is_version_1, own in groups:
        files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if is_version_1 else ["cpu.max"]
        for group in (Path(own), *Path(own).parents):  # a quota holds for all groups below it
            folder = _CGROUPS / ("cpu" if is_version_1 else "") / group
            with suppress(OSError, ValueError):  # "max" is no quota, and neither is -1
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device called `name`; "auto" is CUDA where there is one that works, else the CPU.

    Raises:
        ValueError: no device has that name, or this machine lacks it.
    """
    if name == "auto":
        if not torch.cuda.is_available():
            return torch.device("cpu")
        if trouble := cuda_trouble():
            warnings.warn(f"{trouble}; using the CPU", RuntimeWarning, 1)
        return torch.device("cpu" if trouble else "cuda")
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


def cuda_trouble() -> str:
    """Why the GPU cannot compute, or "". CUDA also reports those that torch has no code for."""
    rank = os.environ.get("LOCAL_RANK", "")  # else each process of a training run would open GPU 0
    try:
        own = (
            f"cuda:{int(rank) % max(torch.cuda.device_count(), 1)}" if rank.isdecimal() else "cuda"
        )
        ones = torch.ones(1, 8, 8, dtype=torch.float32, device=own)
        # Torch's own kernels, cuBLAS, cuDNN and cuFFT each drop old GPUs in their own time.
        torch.fft.rfft(torch.conv1d(ones @ ones, ones).float()).abs().cpu()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return str(failure("cuda", error))
    return ""


def selected(device: torch.device) -> AbstractContextManager[object]:
    """Make `device` this thread's current one.

    A thread starts on GPU 0, where streams, events and pinned memory would else open a context.
    """
    return getattr(getattr(torch, device.type, None), "device", nullcontext)(device)


def free_memory(device: torch.device) -> float:
    """The bytes that a GPU can still give this process; infinity for a device that cannot tell."""
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "mem_get_info"):
        return math.inf
    cached = module.memory_reserved(device) - module.memory_allocated(device)
    return module.mem_get_info(device)[0] + cached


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
