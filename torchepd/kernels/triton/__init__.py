"""The back end for CUDA: Triton kernels, each held to `plain`'s results before it is first used."""

import math
from functools import partial
from typing import Any

import torch

from torchepd.hmm import plain
from torchepd.hmm.trellis import Trellis
from torchepd.kernels import Unavailable

MOST_STATES = 2048  # one program holds a frame's scores
_proven: set[tuple[Any, ...]] = set()


def _run(name: str, trellis: Trellis, *options: bool) -> Any:
    emissions = trellis.emissions
    states = emissions.shape[2]
    variant = name, options, emissions.device, emissions.dtype, (states - 1).bit_length()
    # The check waits for the device, which a CUDA graph's capture forbids.
    must_wait = variant not in _proven and emissions.is_cuda
    must_wait = must_wait and torch.cuda.is_current_stream_capturing()
    if emissions.numel() == 0 or states > MOST_STATES or must_wait:
        return getattr(plain, name)(trellis, *options)
    try:
        from torchepd.kernels.triton import launches

        with torch.cuda.device_of(emissions):
            if variant not in _proven:
                _prove(getattr(launches, name), getattr(plain, name), emissions, options)
                _proven.add(variant)
            return getattr(launches, name)(trellis, *options)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton may be missing, lack a C compiler, or fail to compile
        raise Unavailable(f"{type(error).__name__}: {str(error).strip()[:200]}") from error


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


likelihoods = partial(_run, "likelihoods")
expectations = partial(_run, "expectations")
best_paths = partial(_run, "best_paths")
beliefs = partial(_run, "beliefs")
