"""The back end for the CPU: kernels that LLVM compiles for this processor when first needed."""

import threading
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchepd.dsp.lengths import checked_lengths
from torchepd.kernels import require
from torchepd.kernels.cpu.hmm import best, sums
from torchepd.kernels.cpu.hmm.job import LANES, Job, pack
from torchepd.kernels.cpu.hmm.sweeps import ExactSweep, QuickSweep
from torchepd.kernels.llvm import loading
from torchepd.kernels.llvm.code import Code
from torchepd.kernels.trellis import Expectations, Trellis, room_for_expectations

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
    _run("likelihoods", trellis, totals)
    return totals


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    found = room_for_expectations(trellis.emissions, count_arcs)
    _run("counts" if count_arcs else "posteriors", trellis, *found)
    return found


def best_paths(trellis: Trellis) -> tuple[Tensor, Tensor]:
    emissions = trellis.emissions
    rows, frames, states = emissions.shape
    require(states <= best.MOST_STATES)
    paths, scores = _INTEGERS.new_empty(rows, frames), emissions.new_empty(rows)
    _run("best_paths", trellis, scores, paths)
    return paths, scores


def beliefs(trellis: Trellis, best: bool) -> Tensor:
    found = trellis.emissions.new_empty(trellis.emissions.shape)
    _run("best_beliefs" if best else "beliefs", trellis, None, found)
    return found


def slopes(trellis: Trellis, direction: Tensor) -> tuple[Tensor, Tensor]:
    found = room_for_expectations(trellis.emissions, True)
    _run("slopes", trellis, *found, direction.to(found.states.dtype).contiguous())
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
    name: str,
    trellis: Trellis,
    totals: Tensor | None,
    by_frame: Tensor | None = None,
    by_arc: Tensor | None = None,
    direction: Tensor | None = None,
) -> None:
    """Call a kernel on a `checked` trellis, and contiguous tensors of the shapes that suit it."""
    emissions, transitions, initial, final, lengths = trellis
    rows, frames, states = emissions.shape
    key = _write, name, emissions.dtype, states if states <= LANES else 0, False
    final = None if final is None else final.contiguous()
    lengths = None if lengths is None else lengths.contiguous()
    inputs = emissions.contiguous(), transitions.contiguous(), initial.contiguous(), final, lengths
    tensors = *inputs, direction, totals, by_frame, by_arc
    fields = (
        rows,
        frames,
        states,
        states * states if transitions.dim() == 3 else 0,
        states if initial.dim() == 2 else 0,
        states if final is not None and final.dim() == 2 else 0,
        *[0 if x is None else x.data_ptr() for x in tensors],
    )
    threads = 1
    if rows > 1:
        worthwhile = rows * frames * states * (states + LANES) // _THREAD_WORK
        threads = min(worthwhile, rows, torch.get_num_threads())
    if threads < 2:
        _run_rows(key, fields, 0, 1)
    else:
        _share(lambda first: _run_rows(key, fields, first, threads), threads, tensors)


def _share(work: Callable[[int], None], count: int, memory: object) -> None:
    """Do `work` for each number below `count`, side by side.

    A pool will not do: a lasting one is dead in a forked child, and none takes work once the main
    thread has ended. Each thread holds on to `memory`, in case its caller is interrupted.
    """
    errors: list[Exception] = []

    def attempt(number: int, _memory: object) -> None:
        try:
            work(number)
        except Exception as error:
            errors.append(error)

    started = []
    for number in range(1, count):
        thread = threading.Thread(target=attempt, args=(number, memory))
        try:
            thread.start()
            started.append(thread)
        except RuntimeError:  # Python is shutting down, or the system has no more threads
            thread.run()
    attempt(0, memory)
    for thread in started:
        thread.join()
    if errors:
        raise errors[0]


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
