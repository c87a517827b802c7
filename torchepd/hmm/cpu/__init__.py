"""The back end for the CPU: kernels that LLVM compiles for this processor when first needed."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch
from torch import Tensor

from torchepd.hmm.cpu import best, compiler, sums
from torchepd.hmm.cpu.job import LANES, Job, pack
from torchepd.hmm.trellis import Expectations, Trellis, Unavailable, room_for_expectations

_WRITERS: dict[str, Callable[[Job], None]] = {
    "likelihoods": sums.likelihoods,
    "beliefs": sums.beliefs,
    "posteriors": sums.expectations,
    "counts": partial(sums.expectations, count_arcs=True),
    "slopes": partial(sums.expectations, count_arcs=True, slopes=True),
    "best paths": best.best_paths,
    "best beliefs": best.best_beliefs,
}
_THREAD_WORK = 1_000_000  # frames times states times `LANES` or more, that pay for a thread
_kernels: dict[tuple[str, torch.dtype, int], Callable[[bytes], int]] = {}
_compiling = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child must not inherit a compiler that is half way
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


def likelihoods(trellis: Trellis) -> Tensor:
    """See `plain`, as for the next three."""
    totals = trellis.emissions.new_empty(trellis.emissions.shape[0])
    _run("likelihoods", trellis, totals.data_ptr(), 0)
    return totals


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    found = room_for_expectations(trellis.emissions, count_arcs)
    _run("counts" if count_arcs else "posteriors", trellis, *(x.data_ptr() for x in found))
    return found


def best_paths(trellis: Trellis) -> tuple[Tensor, Tensor]:
    emissions = trellis.emissions
    rows, frames, _ = emissions.shape
    paths, scores = emissions.new_empty(rows, frames, dtype=torch.int64), emissions.new_empty(rows)
    _run("best paths", trellis, scores.data_ptr(), paths.data_ptr())
    return paths, scores


def beliefs(trellis: Trellis, best: bool) -> Tensor:
    found = trellis.emissions.new_empty(trellis.emissions.shape)
    _run("best beliefs" if best else "beliefs", trellis, 0, found.data_ptr())
    return found


def slopes(trellis: Trellis, direction: Tensor) -> tuple[Tensor, Tensor]:
    """How the posteriors and the arcs' counts change as the emissions move along `direction`."""
    found = room_for_expectations(trellis.emissions, True)
    direction = direction.to(trellis.emissions.dtype).contiguous()
    _run("slopes", trellis, *(x.data_ptr() for x in (*found, direction)))
    return found.states, found.arcs


def _run(
    name: str, trellis: Trellis, totals: int, by_frame: int, by_arc: int = 0, direction: int = 0
) -> None:
    """Call a kernel with the addresses of its outputs. A short row takes less time than this."""
    emissions, transitions, initial, final, lengths = trellis
    rows, frames, states = emissions.shape
    key = name, emissions.dtype, states if states <= LANES else 0
    kernel = _kernels.get(key) or _compile(*key)
    # These names keep any copies alive during the call.
    emissions, transitions = emissions.contiguous(), transitions.contiguous()
    initial = initial.contiguous()
    final = None if final is None else final.contiguous()
    lengths = None if lengths is None else lengths.contiguous()
    fields = (
        rows,
        frames,
        states,
        states * states if transitions.dim() == 3 else 0,
        states if initial.dim() == 2 else 0,
        states if final is not None and final.dim() == 2 else 0,
        emissions.data_ptr(),
        transitions.data_ptr(),
        initial.data_ptr(),
        0 if final is None else final.data_ptr(),
        0 if lengths is None else lengths.data_ptr(),
        direction,
        totals,
        by_frame,
        by_arc,
    )
    threads = rows * frames * states * (states + LANES) // _THREAD_WORK
    if threads < 2 or (threads := min(threads, rows, torch.get_num_threads())) < 2:
        failed = kernel(pack(0, 1, *fields))
    else:  # a pool that outlived the call would be dead in a forked child
        first, *others = (pack(row, threads, *fields) for row in range(threads))
        with ThreadPoolExecutor(threads - 1) as pool:
            pending = pool.map(kernel, others)
            failed = kernel(first) + sum(pending)
    if failed:
        raise MemoryError(f"no memory for an HMM's rows of {frames} frames and {states} states")


def _compile(name: str, dtype: torch.dtype, few: int) -> Callable[[bytes], int]:
    with _compiling:
        if (name, dtype, few) not in _kernels:
            job = Job({torch.float32: "float", torch.float64: "double"}[dtype], few)
            _WRITERS[name](job)
            try:
                _kernels[name, dtype, few] = compiler.compiled(job.finished())
            except (ImportError, OSError, RuntimeError) as error:
                raise Unavailable(str(error)) from error
        return _kernels[name, dtype, few]
