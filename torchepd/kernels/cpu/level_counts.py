"""A histogram of the loudest samples, which looks only at the frames that hold some."""

import torch
from torch import Tensor

from torchepd.kernels import require
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Code, Variable
from torchepd.kernels.llvm.loading import run


def level_counts(frames: Tensor, peaks: Tensor, bins: int, lowest: float) -> Tensor:
    require(frames.dim() == 3 and frames.dtype is torch.float32 and bins > 0)
    batch, count, size = frames.shape
    require(peaks.shape == (batch, 2, count))
    counts = frames.new_zeros(batch, 2, bins)
    run((_write, bins, lowest), (batch, count, size), (frames, peaks), (counts,))
    return counts


def _write(lanes: int, bins: int, lowest: float) -> Code:
    code = Code()
    batch, count, size = code.integers(3)
    frames, peaks, found = (code.array(FLOAT) for _ in range(3))
    for row in code.rolled_loop(0, batch):
        for side, sign in enumerate([1, -1]):
            own, counts = peaks.at((row * 2 + side) * count), found.at((row * 2 + side) * bins)
            top = Variable(code.value(1e-30, FLOAT))
            for frame in code.rolled_loop(0, count):
                top.value = own[frame].at_least(top.value)
            floor = top.value * lowest
            for frame in code.rolled_loop(0, count):
                with code.when(own[frame] > floor):
                    samples = frames.at((row * count + frame) * size)
                    for at in code.rolled_loop(0, size):
                        with code.when((sample := samples[at] * sign) > floor):
                            place = (sample / top.value - lowest) * (bins / (1 - lowest))
                            place = place.at_least(0).at_most(bins - 1)
                            counts[code.emit(INTEGER, f"fptosi {place} to i64")] += 1
    return code.finished()
