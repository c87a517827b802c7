"""`Hybrid`'s frames, from its modules' kernels in turn, with no operator of torch between them.

A row goes through them all at its own length, from where it lies. So it needs no copy and no mask,
and stays in the cache.
"""

import struct
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchepd.kernels import Snapshot, require
from torchepd.kernels.cpu import contrast, log_mel, network, patterns, speech_posterior
from torchepd.kernels.cpu.parts import convolution
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Code, Variable
from torchepd.kernels.llvm.loading import address, call, load

_PARTS = ["LogMel", "Contrast", "Patterns", "Network", "Durations"]
_SHORT = 16_000  # samples; shorter rows are quicker together
_CONSTANT, _VARIES, _BROKEN = range(3)
_ALL = torch.tensor([2**62], device="cpu")  # as a row's length
_plans: Any = WeakIdKeyDictionary()  # by `anchor`, which a detector's shallow copies share


def hybrid(
    module: Any, waveforms: Tensor, lengths: Tensor, threshold: float
) -> tuple[Tensor, Tensor, Tensor]:
    sizes, hop, (rows, time) = lengths.tolist(), module.hop, waveforms.shape
    require(rows and max(module.sample_rate // 20, 64) <= min(sizes) <= max(sizes) <= time)
    require(rows == 1 or sum(sizes) >= _SHORT * rows)
    require(convolution.is_worth_it(sum(sizes) // (hop * module.stride)))
    plan = _plans.get(anchor := module._buffers["anchor"])
    if plan is None or not plan.snapshot.holds_for(module):
        plan = _plans[anchor] = _Plan(module)
    require(waveforms.dtype is torch.float32 and waveforms.stride(1) == 1)
    require((hop * module.stride, module.stride) == plan.step)
    probs = np.zeros((rows, -(-time // hop)), np.float32)
    room = np.empty((3, -(-max(sizes) // plan.step[0]) * plan.widest), np.float32)
    first, pitch, frames = (
        waveforms.data_ptr(),
        4 * waveforms.stride(0),
        [-(-x // hop) for x in sizes],
    )
    buffers, found = [room.ctypes.data + n * room.strides[0] for n in range(3)], probs.ctypes.data
    for row, size in enumerate(sizes):
        plan.run(first + row * pitch, size, found + row * probs.strides[0], frames[row], *buffers)
    speech, counts = probs > np.float32(threshold), np.array(frames, np.int64)
    return torch.from_numpy(probs), torch.from_numpy(speech), torch.from_numpy(counts)


class _Plan:
    """The kernels of one detector, and their arguments but for those of a row."""

    def __init__(self, module: Any) -> None:
        self.snapshot = Snapshot(module)
        parts = list(module.children())
        require([type(part).__name__ for part in parts] == _PARTS)
        mel, against, finder, layers, durations = parts
        # Each stand-in checks, on one step, every shape and type that its kernel relies on.
        one, length = module.anchor.new_zeros(1, 1), _ALL
        features = contrast.contrast(against, *log_mel.log_mel(mel, one, length, against.stride))
        scores = network.network(layers, found := patterns.patterns(finder, features, None))
        require(scores.numel() == 3 * module.stride)
        speech_posterior.speech_posterior(durations, scores.view(1, -1, 3), length)

        self.step, self.spectra = (mel.hop * against.stride, module.stride), against.stride
        cut, *image = patterns.cutting(finder)
        keys = [(_write_survey,), (log_mel.write,), contrast.key_of(against), cut, (_write_join,)]
        self.kernels = [load(key).call for key in (*keys, (speech_posterior.write,))]
        self.framing, self.ahead = (mel.hop, mel.overhang), against.ahead
        self.bank = address(_ALL, torch.int64), address(mel.window), address(mel.whole)
        self.outline = address(against.outline)
        hmm = [getattr(durations, name) for name in speech_posterior.SHAPES]
        self.hmm = [address(x, x.dtype) for x in hmm]
        self.finder = convolution.Stack(patterns.layers_of(finder), *image)
        self.layers = convolution.Stack(network.layers_of(layers), 1, found.shape[2])
        self.widths = features.shape[2], finder.banded, found.shape[2]
        self.widest = max(self.finder.widest, self.layers.widest, *self.widths)
        require(not (self.finder.copies or self.layers.copies))

    def run(self, samples: int, size: int, probs: int, frames: int, a: int, b: int, c: int) -> None:
        """From the address of `size` samples to that of `frames`, by way of three buffers."""
        survey, bands, against, cut, join, posterior = self.kernels
        steps = -(-size // self.step[0])
        kind = survey(struct.pack("2q", size, samples))
        require(kind != _BROKEN)
        if kind == _VARIES:
            call(bands, 1, size, steps * self.spectra, *self.framing, samples, *self.bank, a, b)
            call(against, 1, steps * self.spectra, self.spectra, self.ahead, a, b, self.outline, c)
            call(cut, steps, self.widths[0], c, a)
            a, b = self.finder.run(1, steps, a, 0, b, a)
            call(join, steps, *self.widths, a, c, b)
            a, _ = self.layers.run(1, steps, b, 0, a, b)
            call(posterior, 1, frames, a, self.bank[0], *self.hmm, probs)


def _write_survey(lanes: int) -> Code:
    """Returns whether a row is `_CONSTANT`, `_VARIES` or is `_BROKEN`."""
    code = Code()
    (size,), samples = code.integers(1), code.array(FLOAT)
    zero = code.value(0.0, FLOAT._replace(lanes=4 * lanes))
    differs, nothing = Variable(zero > 0.0), Variable(zero)
    for at in code.rolled_loop(0, size, 4 * lanes):  # the last vector overlaps the one before
        own = samples.at(at.at_most(size - 4 * lanes)).by(4 * lanes)[0]
        differs.value |= ~own.equals(samples[0])
        nothing.value += own * 0.0
    kind = differs.value.any().pick(code.value(_VARIES, INTEGER), _CONSTANT)
    return code.finished(
        (~nothing.value.equals(0.0)).any().pick(code.value(_BROKEN, INTEGER), kind)
    )


def _write_join(_lanes: int) -> Code:
    """Each step's patterns, and after them its features but for the first `banded`."""
    code = Code()
    steps, width, banded, total = code.integers(4)
    found, features, joined = (code.array(FLOAT) for _ in range(3))
    count = total - (width - banded)
    for step in code.rolled_loop(0, steps):
        joined.at(step * total).copy(found.at(step * count), count)
        joined.at(step * total + count).copy(features.at(step * width + banded), width - banded)
    return code.finished()
