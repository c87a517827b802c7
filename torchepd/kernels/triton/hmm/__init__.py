"""The HMM's back end for CUDA. Each kernel is held to plain torch's results before it is used."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchepd.kernels import Declined, require
from torchepd.kernels.trellis import Trellis

# One program holds a frame's scores. At these sizes a kernel compiles in 6 to 8 s of one core;
# Viterbi's had not compiled for 2,048 states after 45 s.
MOST_STATES = {"likelihoods": 2048, "expectations": 2048, "beliefs": 2048, "best_paths": 1024}
_proven: set[tuple[Any, ...]] = set()
_failed: set[int | None] = set()


def works_on(device: torch.device) -> bool:
    """Whether the kernels may be tried. Triton supports no GPU before Ampere, such as a T4."""
    if device.index in _failed:
        return False
    is_real = device.type == "cuda" and torch.cuda.is_available()
    return not is_real or torch.cuda.get_device_capability(device)[0] >= 8


def stand_in(reference: Callable[..., Any], trellis: Trellis, *options: bool) -> Any:
    """What `reference`, a function of `hmm.plain`, gives."""
    emissions, name = trellis.emissions, reference.__name__
    states, device = emissions.shape[2], emissions.device
    require(works_on(device) and emissions.numel() > 0 and states <= MOST_STATES.get(name, 0))
    variant = name, options, device, emissions.dtype, (states - 1).bit_length()
    try:
        from torchepd.kernels.triton.hmm import launches

        with torch.cuda.device_of(emissions):
            if variant not in _proven:
                # The check waits for the device, which a CUDA graph's capture forbids.
                require(not (emissions.is_cuda and torch.cuda.is_current_stream_capturing()))
                _prove(getattr(launches, name), reference, emissions, options)
                _proven.add(variant)
            return getattr(launches, name)(trellis, *options)
    except (Declined, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Triton may be missing, lack a C compiler, or fail to compile
        _failed.add(device.index)
        cause = f"{type(error).__name__}: {str(error).strip()[:200]}"
        message = f"torchepd's kernels do not work on {device} ({cause})"
        warnings.warn(f"{message}; using plain torch, which is slower", RuntimeWarning, 1)
        raise Declined from error


def _prove(kernel: Any, reference: Any, like: torch.Tensor, options: tuple[bool, ...]) -> None:
    """Raise unless both agree on padded rows with forbidden arcs, whole and in chunks."""
    states, generator = like.shape[2], torch.Generator("cpu").manual_seed(0)
    draw = partial(torch.randn, generator=generator, dtype=like.dtype, device="cpu")
    for frames in (4, 35) if states <= 32 else (4,):
        arcs = draw(states, states)
        arcs[1:, 0] = -math.inf
        lengths = torch.tensor([frames, frames // 2, 0], device="cpu")
        tensors = 3 * draw(3, frames, states), arcs, draw(3, states), draw(states), lengths
        found = kernel(Trellis(*(x.to(like.device) for x in tensors)), *options)
        expected = reference(Trellis(*tensors), *options)
        if isinstance(found, torch.Tensor):
            found, expected = [found], [expected]
        for ours, theirs in zip(found, expected, strict=True):
            if not torch.allclose(ours.cpu(), theirs, rtol=1e-4, atol=1e-4):
                raise ArithmeticError("their results differ from plain torch's")
