"""From a device's name to a device that works."""

import torch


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
