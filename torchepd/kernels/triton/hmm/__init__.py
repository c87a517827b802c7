"""The HMM's back end for CUDA. Each kernel is held to plain torch's results before it is used."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchepd.internal.trellis import Trellis
from torchepd.kernels import Declined, require

MOST_STATES = 2048  # one program holds a frame's scores
_proven: set[tuple[Any, ...]] = set()
_failed: set[torch.device] = set()


def stand_in(reference: Callable[..., Any], trellis: Trellis, *options: bool) -> Any:
    """What `reference`, a function of `hmm.plain`, gives."""
    emissions, name = trellis.emissions, reference.__name__
    states, device = emissions.shape[2], emissions.device
    require(device not in _failed and emissions.numel() > 0 and states <= MOST_STATES)
    variant = name, options, device, emissions.dtype, (states - 1).bit_length()
    if variant not in _proven and emissions.is_cuda:
        # The check waits for the device, which a CUDA graph's capture forbids.
        require(not torch.cuda.is_current_stream_capturing())
    try:
        from torchepd.kernels.triton.hmm import launches

        with torch.cuda.device_of(emissions):
            if variant not in _proven:
                _prove(getattr(launches, name), reference, emissions, options)
                _proven.add(variant)
            return getattr(launches, name)(trellis, *options)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton may be missing, lack a C compiler, or fail to compile
        _failed.add(device)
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
