"""`plain`'s functions as three to seven launches each, whatever the shape.

A few long rows cannot fill a GPU, so they are cut into chunks as in `recursion`: one launch finds
every chunk's transfer matrix, one joins them, and one walks all chunks from their true starts.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchepd.dsp.lengths import checked_lengths
from torchepd.kernels.trellis import Expectations, Trellis
from torchepd.kernels.triton.hmm import kernels

TILE = 1024  # numbers that one program holds at a time, or a row of arcs if that is more


def likelihoods(trellis: Trellis) -> Tensor:
    return _Walk(trellis, best=False, keep="nothing").totals


def expectations(trellis: Trellis, count_arcs: bool) -> Expectations:
    walk = _Walk(trellis, best=False, keep="scores", directions=2)
    states = walk.weighed()
    arcs = walk.counted(states) if count_arcs else states.new_empty(0)
    return Expectations(walk.totals, states, arcs)


def best_paths(trellis: Trellis) -> tuple[Tensor, Tensor]:
    walk = _Walk(trellis, best=True, keep="sources")
    return walk.traced(), walk.totals


def beliefs(trellis: Trellis, best: bool) -> Tensor:
    return _Walk(trellis, best=best, keep="scores").weighed()


def _launch(kernel: Any, count: int, numbers_each: int, *arguments: Any, **sizes: Any) -> None:
    """Share `count` walkers, rows or frames among programs."""
    group = _group(count, numbers_each)
    kernel[(_ceil(count, group),)](*arguments, GROUP=group, **sizes)


def _group(count: int, numbers_each: int) -> int:
    """It does not depend on `count`, lest each batch size be compiled anew."""
    return max(TILE // numbers_each, 1)


def _ceil(count: int, step: int) -> int:
    return -(-count // step)


class _Walk:
    """The sweep over a trellis of a row and a frame at least, and what can be made of it."""

    def __init__(self, trellis: Trellis, best: bool, keep: str, directions: int = 1) -> None:
        emissions, transitions, initial, final, lengths = trellis
        self.rows, self.frames, self.states = rows, frames, states = emissions.shape
        self.best, self.directions = best, directions
        self.emissions, self.transitions = emissions.contiguous(), transitions.contiguous()
        self.stride = states * states if transitions.dim() == 3 else 0
        if lengths is None:
            lengths = checked_lengths(None, emissions, "frames")
        self.lengths = lengths.contiguous()
        self.width = max(1 << (states - 1).bit_length(), 2)
        self.sources = min(self.width, max(TILE // self.width, 1))
        # Transfer matrices take `states` times the arithmetic, which only an idle GPU can spare.
        is_idle = self.sources == self.width and rows * self.width**3 <= 2**17
        self.size = max(math.isqrt(frames), 16) if is_idle and frames > 32 else frames
        self.chunks = _ceil(frames, self.size)

        walkers = directions * rows * self.chunks
        kept = 1 if keep == "nothing" else directions * emissions.numel()
        self.history = self._empty(kept, torch.int32 if keep == "sources" else torch.float64)
        self.origins, self.closings = (
            self._empty(n, torch.int32) for n in (walkers * states, walkers)
        )
        self.totals = emissions.new_empty(rows)
        initial = initial.contiguous()
        final = initial.new_zeros(states) if final is None else final.contiguous()
        starts, ends = (self._empty(walkers * states, torch.float64) for _ in range(2))
        self._join(initial, final, starts, walkers)
        self._sweep(starts, ends, walkers, keep)
        _launch(
            kernels.finish,
            rows,
            self.width,
            *(ends, final, self.lengths, self.origins, self.totals, self.closings),
            *(rows, states, self.chunks, states * (final.dim() - 1)),
            WIDTH=self.width,
            BEST=best,
            TRACE=keep == "sources",
        )

    def traced(self) -> Tensor:
        paths = self.lengths.new_empty(self.rows, self.frames)
        count = self.rows * self.chunks
        _launch(
            kernels.trace,
            count,
            8,
            *(self.history, self.closings, self.lengths, paths),
            *(count, self.frames, self.states, self.chunks, self.size),
        )
        return paths

    def weighed(self) -> Tensor:
        found = torch.empty_like(self.emissions)
        count = self.rows * self.frames
        _launch(
            kernels.weigh,
            count,
            self.width,
            *(self.emissions, self.history, self.lengths, self.totals, found),
            *(count, self.frames, self.states),
            WIDTH=self.width,
            BEST=self.best,
            BOTH_WAYS=self.directions == 2,
        )
        return found

    def counted(self, posteriors: Tensor) -> Tensor:
        counts = posteriors.new_empty(self.rows, self.chunks, self.states, self.states)
        grid = self.rows * self.chunks, _ceil(self.states, self.sources)
        kernels.count_arcs[grid](
            *(self.emissions, self.transitions, self.history, posteriors, self.lengths, counts),
            *(self.frames, self.states, self.chunks, self.size, self.stride),
            WIDTH=self.width,
            SOURCES=self.sources,
            GROUP=_group(self.size, self.sources * self.width),
        )
        return counts.sum(1)

    def _join(self, initial: Tensor, final: Tensor, starts: Tensor, walkers: int) -> None:
        transfers = starts
        if self.chunks > 1:
            transfers = self._empty(walkers * self.states**2, torch.float64)
            self._sweep(starts, transfers, walkers * self.states, "transfers")
        count = self.directions * self.rows
        _launch(
            kernels.join,
            count,
            self.width**2,
            *(initial, final, transfers, starts, count, self.rows, self.states, self.chunks),
            *(self.states * (scores.dim() - 1) for scores in (initial, final)),
            WIDTH=self.width,
            BEST=self.best,
            CHUNKED=self.chunks > 1,
        )

    def _sweep(self, starts: Tensor, ends: Tensor, count: int, keep: str) -> None:
        _launch(
            kernels.sweep,
            count,
            self.sources * self.width,
            *(self.emissions, self.transitions, self.lengths, starts, ends),
            *(self.history, self.origins),
            *(count, self.rows, self.frames, self.states, self.chunks, self.size, self.stride),
            WIDTH=self.width,
            SOURCES=self.sources,
            BEST=self.best,
            KEEP=keep,
        )

    def _empty(self, count: int, dtype: torch.dtype) -> Tensor:
        return self.emissions.new_empty(count, dtype=dtype)
