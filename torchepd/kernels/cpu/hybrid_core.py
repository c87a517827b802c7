"""`HybridCore.advance` in one call, from samples to probabilities, away from a stream's edges.

Its sizes and weights are read from the detector's modules, once for each core. As there, streams
are interleaved: row `step * batch + stream`.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchepd.kernels import can_dispatch, require
from torchepd.kernels.cpu.contrast import write_against
from torchepd.kernels.cpu.log_mel import BANDS, BINS, SIZE, write_logs
from torchepd.kernels.cpu.parts.spectra import Bank, Spectra
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Index, Value, Variable
from torchepd.kernels.llvm.loading import run

_ROWS = 4  # by up to three vectors of channels, these many sums fill twelve registers
_GRAIN = 16  # a layer's outputs are padded to a multiple of this, the longest vector


class _Sizes(NamedTuple):
    hop: int  # samples between spectra
    spectra: int  # a step
    shapes: int
    decay: float
    width: int
    layers: tuple[tuple[int, int], ...]  # taps and dilation
    stride: int  # frames a step
    scores: int  # a frame
    outputs: int  # a step: its frames' scores, and perhaps the early logit
    states: int
    lag: int


_Prepared = tuple[_Sizes, tuple[Tensor, ...]]  # and the kernel's constant inputs
_prepared: WeakKeyDictionary[nn.Module, _Prepared | None] = WeakKeyDictionary()


def can_dispatch_core(core: Any, memory: Any, *_: Any) -> bool:
    """`can_dispatch`, less its walk of all modules: a core's are its own, and stay."""
    if not can_dispatch(memory.samples, core.contrast):  # any one module tells of global hooks
        return False
    if core not in _prepared:
        _prepared[core] = _prepare(core) if can_dispatch(*core.children()) else None
    return _prepared[core] is not None


def advance(
    core: Any, memory: Any, at: int, steps: int, received: int, last: bool
) -> tuple[Tensor, Tensor, Any]:
    sizes, constants = cast(_Prepared, _prepared[core])
    samples, sums, belief, waiting, pasts = memory
    (batch, time), used = samples.shape, steps * sizes.spectra * sizes.hop
    require(not last and at >= max(core.opening, core.delay) and time >= used - sizes.hop + SIZE)
    kept = [x.contiguous() for x in (sums, belief, waiting, *pasts)]  # brought up to date in place
    shapes = [(batch, BANDS + 1), (batch, sizes.states), (sizes.lag * batch, sizes.scores)]
    shapes += [((taps - 1) * dilation * batch, sizes.width) for taps, dilation in sizes.layers]
    require([x.shape for x in kept] == shapes)
    probs = samples.new_empty(batch, steps * sizes.stride)
    early = torch.empty_like(probs)
    run((_write, sizes), (batch, steps, time), (samples, *constants), (probs, early, *kept))
    return probs, early, type(memory)(samples.narrow(1, used, time - used), *kept[:3], kept[3:])


def _prepare(core: Any) -> _Prepared | None:
    """None for modules of other kinds or sizes than a `HybridLive` is built with."""
    mel, contrast, network, durations = core.log_mel, core.contrast, core.network, core.durations
    kinds = [type(x).__name__ for x in (network.stem, *network.layers, network.head)]
    if kinds != ["Linear", *["Taps"] * len(network.layers), "Linear"]:
        return None
    width, (scores, states) = network.stem.out_features, durations.routes.shape
    layers = tuple((x.taps, x.dilation) for x in network.layers)
    shapes = contrast.outline.shape[1]
    front = mel.hop, contrast.stride, shapes, contrast.decay
    head = core.stride, scores, max(network.head.out_features, core.stride * scores)
    sizes = _Sizes(*front, width, layers, *head, states, core.lag)
    matrices = []
    for layer, (outputs, inputs) in zip(
        (network.stem, *network.layers, network.head), _matrix_shapes(sizes), strict=True
    ):
        if layer.bias is None or layer.weight.shape != (outputs, inputs):
            return None
        matrix = torch.cat([layer.bias.unsqueeze(0), layer.weight.t()])
        matrices.append(nn.functional.pad(matrix, [0, -outputs % _GRAIN]).flatten())
    if (mel.window.shape, mel.whole.shape) != ((SIZE,), (2 * BINS, BANDS + 1)):
        return None
    hmm = core.weights, durations.routes * durations.bound, core.transitions, durations.readout
    flat = torch.cat(matrices), torch.cat([part.flatten() for part in hmm])
    return sizes, (mel.window, mel.whole, contrast.outline, *flat)


def _matrix_shapes(sizes: _Sizes) -> list[tuple[int, int]]:
    """Each layer's outputs and inputs."""
    stem = sizes.width, sizes.spectra * (BANDS + 1) + sizes.shapes
    middle = [(sizes.width, taps * sizes.width) for taps, _ in sizes.layers]
    return [stem, *middle, (sizes.outputs, sizes.width)]


def _padded(outputs: int) -> int:
    return outputs + -outputs % _GRAIN


def _write(lanes: int, sizes: _Sizes) -> Code:
    return _Kernel(lanes, sizes).finished()


class _Kernel:
    def __init__(self, lanes: int, sizes: _Sizes) -> None:
        self.code = code = Code()
        self.lanes, self.sizes = lanes, sizes
        self.batch, self.steps, self.time = code.integers(3)
        self.samples, self.window, whole, self.outline = (code.array(FLOAT) for _ in range(4))
        self.matrices, self.hmm, self.probs, self.early = (code.array(FLOAT) for _ in range(4))
        self.sums, self.belief, self.waiting = (code.array(FLOAT) for _ in range(3))
        self.pasts = [code.array(FLOAT) for _ in sizes.layers]
        self.rows = rows = self.batch * self.steps
        self.spectra = Spectra(code, SIZE, lanes)
        self.bank = Bank(whole, BINS, *(code.value(n, INTEGER) for n in (BANDS, 2 * (BANDS + 1))))
        (_, self.inputs), *_, (outputs, _) = _matrix_shapes(sizes)
        self.line, self.head_line = _padded(sizes.width), _padded(outputs)
        self.bands = code.on_heap(FLOAT, rows * (sizes.spectra * BANDS))
        self.audible = code.on_heap(FLOAT, rows * sizes.spectra)
        self.features = code.on_heap(FLOAT, rows * self.inputs)
        self.hidden, self.active = (code.on_heap(FLOAT, rows * self.line) for _ in range(2))
        self.scores = code.on_heap(FLOAT, rows * self.head_line)
        self.frames = self.steps * sizes.stride
        self.emissions = code.on_heap(FLOAT, (self.frames + sizes.lag) * sizes.states)

    def finished(self) -> Code:
        with self.code.when(self.code.has_memory):
            self._log_mel()
            for stream in self.code.rolled_loop(0, self.batch):
                self._contrast(stream)
            self._network()
            for stream in self.code.rolled_loop(0, self.batch):
                self._emit(stream)
                self._settle(stream)
        return self.code.finished()

    def _log_mel(self) -> None:
        """A stream after the other. One has too few spectra to fill the lanes, so they share."""
        code, lanes, each = self.code, self.spectra.vector.lanes, self.steps * self.sizes.spectra
        count = self.batch * each
        for first in code.rolled_loop(0, count, lanes):
            some = [(first + lane).at_most(count - 1) for lane in range(lanes)]
            starts = [n // each * self.time + (n - n // each * each) * self.sizes.hop for n in some]
            self.spectra.find([self.samples.at(start) for start in starts], self.window)
            found = self.bands.at(first * BANDS), self.audible.at(first)
            write_logs(self.spectra, self.bank, code.counting(lanes) > -1, count - first, *found)

    def _contrast(self, stream: Value) -> None:
        """`Contrast.resume`."""
        code, sizes = self.code, self.sizes
        sums, mean = self.sums.at(stream * (BANDS + 1)), code.on_stack(FLOAT, BANDS)
        for step in code.rolled_loop(0, self.steps):
            first = (stream * self.steps + step) * sizes.spectra
            bands, audible = self.bands.by(BANDS).at(first), self.audible.at(first)
            for total, new in [(sums.by(BANDS), bands), (sums.at(BANDS), audible)]:
                old = (total[0] + 1e-20) * sizes.decay  # silence must not decay into denormals
                total[0] = reduce(add, [new[n] for n in range(sizes.spectra)], old)
            mean.by(BANDS)[0] = sums.by(BANDS)[0] / sums[BANDS].at_least(1e-3)
            own = self.features.at((step * self.batch + stream) * self.inputs)
            stride = code.value(sizes.spectra, INTEGER)
            write_against(bands, audible, mean, stride, self.outline.by(sizes.shapes), own)

    def _network(self) -> None:
        """`Network.forward` with `pasts`."""
        code, width = self.code, self.sizes.width

        def active(row: Index) -> Array:
            return self.active.at(row * self.line)

        def features(row: Value, _tap: Value) -> Array:
            return self.features.at(row * self.inputs)

        self._layer(features, 1, self.inputs, self.hidden, self.line)
        for (taps, dilation), past in zip(self.sizes.layers, self.pasts, strict=True):
            gap, kept = self.batch * dilation, self.batch * (dilation * (taps - 1))

            def joined(row: Value, past: Array = past, kept: Value = kept) -> Array:
                """A row of the `past` followed by the new inputs."""
                start = (row < kept).pick(past.at(row * width).start, active(row - kept).start)
                return Array(start, FLOAT)

            def tapped(row: Value, tap: Value, gap: Value = gap) -> Array:
                return joined(row + tap * gap)

            self._activate()
            self._layer(tapped, taps, width, self.hidden, self.line, residual=True)
            for row in code.rolled_loop(0, kept):
                past.at(row * width).by(width)[0] = joined(row + self.rows).by(width)[0]
        self._activate()
        self._layer(lambda row, _: active(row), 1, width, self.scores, self.head_line)

    def _activate(self) -> None:
        hidden, active = self.hidden.by(_GRAIN), self.active.by(_GRAIN)
        for at in self.code.rolled_loop(0, self.rows * (self.line // _GRAIN)):
            active[at] = (hidden[at] < 0.0).pick(self.code.value(0.0, FLOAT), hidden[at])

    def _layer(
        self,
        source: Callable[[Value, Value], Array],
        taps: int,
        inputs: int,
        target: Array,
        outputs: int,
        residual: bool = False,
    ) -> None:
        """The product with the next of the `matrices`; `source` gives a row's inputs at a tap."""
        code, lanes, line = self.code, self.lanes, outputs // self.lanes
        matrix, target = self.matrices.by(lanes), target.by(lanes)
        self.matrices = self.matrices.at((1 + taps * inputs) * outputs)
        vectors = range(next(count for count in (3, 2, 1) if line % count == 0))
        for first in code.rolled_loop(0, self.rows, _ROWS):
            rows = [(first + later).at_most(self.rows - 1) for later in range(_ROWS)]
            for column in code.rolled_loop(0, line, len(vectors)):
                places = [[row * line + column + n for n in vectors] for row in rows]
                sums = [[Variable(matrix[column + n]) for n in vectors] for _ in rows]
                for row_places, totals in zip(places, sums, strict=True) if residual else ():
                    for place, total in zip(row_places, totals, strict=True):
                        total.value += target[place]
                for tap in code.rolled_loop(0, taps):
                    sources = [source(row, tap) for row in rows]
                    for index in code.rolled_loop(0, inputs):
                        weights = matrix.at((tap * inputs + index + 1) * line + column)
                        for numbers, totals in zip(sources, sums, strict=True):
                            for n, total in enumerate(totals):
                                total.value += weights[n] * numbers[index]
                for row_places, totals in zip(places, sums, strict=True):
                    for place, total in zip(row_places, totals, strict=True):
                        target[place] = total.value

    def _emit(self, stream: Value) -> None:
        """`Durations.log_emissions`, as probabilities, of the waiting and the new frames."""
        code, sizes = self.code, self.sizes
        for frame in code.rolled_loop(0, self.frames + sizes.lag):
            new = (frame - sizes.lag).at_least(0)
            step = new // sizes.stride
            own = (step * self.batch + stream) * self.head_line
            fresh = self.scores.at(own + (new - step * sizes.stride) * sizes.scores)
            old = self.waiting.at((frame * self.batch + stream) * sizes.scores)
            source = Array((frame < sizes.lag).pick(old.start, fresh.start), FLOAT)
            scores = [source[n] for n in range(sizes.scores)]
            with code.when(frame > self.frames - 1):  # its place has been read by now
                later = ((frame - self.frames) * self.batch + stream) * sizes.scores
                for n, score in enumerate(scores):
                    self.waiting[later + n] = score
            bounded = [_tanh(score * self.hmm[n]) for n, score in enumerate(scores)]
            for state, total in enumerate(_times(bounded, self.hmm.at(sizes.scores), sizes.states)):
                self.emissions[frame * sizes.states + state] = total.through("exp")

    def _settle(self, stream: Value) -> None:
        """`lag.resume` and `Durations.speech_probability`."""
        code, states = self.code, self.sizes.states
        arcs = self.hmm.at(self.sizes.scores * (1 + states))
        belief, future = self.belief.at(stream * states), code.on_stack(FLOAT, states)
        for frame in code.rolled_loop(0, self.frames):
            moved = _times([belief[n] for n in range(states)], arcs, states)
            now = [x * self.emissions[frame * states + n] for n, x in enumerate(moved)]
            total = reduce(add, now)
            for n in range(states):
                belief[n], future[n] = now[n] / total, 1.0
            for back in code.rolled_loop(0, self.sizes.lag):
                coming = self.emissions.at((frame + self.sizes.lag - back) * states)
                later = [coming[n] * future[n] for n in range(states)]
                for n in range(states):
                    [future[n]] = _times(later, arcs.at(n * states), 1)
            both = [belief[n] * future[n] for n in range(states)]
            speech, every = _times(both, arcs.at(states * states), 2)
            self.probs[stream * self.frames + frame] = (speech / every).at_least(0.0).at_most(1.0)
            outputs = (frame // self.sizes.stride * self.batch + stream) * self.head_line
            self.early[stream * self.frames + frame] = self.scores[outputs + self.sizes.outputs - 1]


def _times(vector: list[Value], matrix: Array, columns: int) -> list[Value]:
    return [
        reduce(add, [x * matrix[row * columns + column] for row, x in enumerate(vector)])
        for column in range(columns)
    ]


def _tanh(x: Value) -> Value:
    grown = (x * 2.0).at_most(40.0).through("exp")
    return (grown - 1.0) / (grown + 1.0)
