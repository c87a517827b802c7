"""The back end for the CPU: kernels that LLVM compiles for this processor when first needed."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch
from torch import Tensor

from torchepd.internal.lengths import checked_lengths
from torchepd.internal.trellis import Expectations, Trellis, room_for_expectations
from torchepd.kernels import require
from torchepd.kernels.cpu.hmm import best, sums
from torchepd.kernels.cpu.hmm.job import LANES, Job, pack
from torchepd.kernels.cpu.hmm.sweeps import ExactSweep, QuickSweep
from torchepd.kernels.llvm import loading
from torchepd.kernels.llvm.code import Code

_BEST = {"best_paths": best.best_paths, "best_beliefs": best.best_beliefs}
_SUMS: dict[str, Callable[..., None]] = {
    "likelihoods": sums.likelihoods,
    "beliefs": sums.beliefs,
    "posteriors": sums.expectations,
    "counts": partial(sums.expectations, count_arcs=True),
    "slopes": partial(sums.expectations, count_arcs=True, slopes=True),
}
_THREAD_WORK = 2_000_000  # frames * states * (states + LANES) that pay for a thread
_SMALL = 20_000  # frames in a call, which is then too short to share among threads
_INTEGERS = torch.empty(0, dtype=torch.int64, device="cpu")  # quicker than naming a dtype


def likelihoods(trellis: Trellis) -> Tensor:
    """See `hmm.plain`, as for the next four."""
    totals = trellis.emissions.new_empty(trellis.emissions.shape[0])
    _run("likelihoods", trellis, totals.data_ptr(), 0)
    return totals


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    found = room_for_expectations(trellis.emissions, count_arcs)
    _run("counts" if count_arcs else "posteriors", trellis, *(x.data_ptr() for x in found))
    return found


def best_paths(trellis: Trellis) -> tuple[Tensor, Tensor]:
    emissions = trellis.emissions
    rows, frames, states = emissions.shape
    require(states <= best.MOST_STATES)
    paths, scores = _INTEGERS.new_empty(rows, frames), emissions.new_empty(rows)
    _run("best_paths", trellis, scores.data_ptr(), paths.data_ptr())
    return paths, scores


def beliefs(trellis: Trellis, best: bool) -> Tensor:
    found = trellis.emissions.new_empty(trellis.emissions.shape)
    _run("best_beliefs" if best else "beliefs", trellis, 0, found.data_ptr())
    return found


def slopes(trellis: Trellis, direction: Tensor) -> tuple[Tensor, Tensor]:
    found = room_for_expectations(trellis.emissions, True)
    direction = direction.to(trellis.emissions.dtype).contiguous()
    _run("slopes", trellis, *(x.data_ptr() for x in (*found, direction)))
    return found.states, found.arcs


def at_once(
    name: str, emissions: Tensor, transitions: Tensor, initial: Tensor, lengths: Tensor | None
) -> Tensor | tuple[Tensor, Tensor] | None:
    """`likelihoods` or `best_paths` of a small call, whose time is all Python's; else None."""
    if len(shape := emissions.shape) != 3:
        return None
    rows, frames, states = shape
    kernel = loading.loaded.get((_write, name, emissions.dtype, states, False))
    if (
        kernel is None
        or not emissions.dtype is transitions.dtype is initial.dtype
        or not (0 < states <= LANES and rows * frames <= _SMALL)
        or (transitions.shape != (states, states) or initial.shape != (states,))
        or not (
            emissions.is_contiguous() and transitions.is_contiguous() and initial.is_contiguous()
        )
    ):
        return None
    if lengths is not None:
        lengths = checked_lengths(lengths, emissions, "frames").contiguous()
    totals = emissions.new_empty(rows)
    paths = _INTEGERS.new_empty(rows, frames) if name == "best_paths" else None
    arguments = pack(
        0, 1, rows, frames, states, 0, 0, 0,
        emissions.data_ptr(), transitions.data_ptr(), initial.data_ptr(), 0,
        0 if lengths is None else lengths.data_ptr(), 0,
        totals.data_ptr(), 0 if paths is None else paths.data_ptr(), 0,
    )  # fmt: skip
    if kernel.call(arguments) < rows:
        return None
    return totals if paths is None else (paths, totals)


def _run(
    name: str, trellis: Trellis, totals: int, by_frame: int, by_arc: int = 0, direction: int = 0
) -> None:
    """Call a kernel with the addresses of its outputs."""
    emissions, transitions, initial, final, lengths = trellis
    rows, frames, states = emissions.shape
    key = _write, name, emissions.dtype, states if states <= LANES else 0, False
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
    threads = 1
    if rows > 1:
        worthwhile = rows * frames * states * (states + LANES) // _THREAD_WORK
        threads = min(worthwhile, rows, torch.get_num_threads())
    if threads < 2:
        _run_rows(key, fields, 0, 1)
        return
    with ThreadPoolExecutor(threads - 1) as pool:  # a lasting pool would be dead in a forked child
        others = [pool.submit(_run_rows, key, fields, row, threads) for row in range(1, threads)]
        _run_rows(key, fields, 0, threads)
        for other in others:
            other.result()


def _run_rows(key: loading.Key, fields: tuple[int, ...], first: int, every: int) -> None:
    undone = loading.load(key).call(pack(first, every, *fields))
    if undone < 0:
        raise MemoryError(f"no memory for a row of {fields[1]} frames and {fields[2]} states")
    if undone < fields[0]:
        _run_rows((*key[:-1], True), fields, undone, every)


def _write(_lanes: int, name: str, dtype: torch.dtype, few: int, exact: bool) -> Code:
    job = Job({torch.float32: "float", torch.float64: "double"}[dtype], few)
    if name in _BEST:
        _BEST[name](job)
    else:
        _SUMS[name](job, ExactSweep if exact else QuickSweep)
    return job.finished()
