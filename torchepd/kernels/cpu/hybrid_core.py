"""`HybridCore.advance` in one call, from samples to probabilities, away from a stream's edges.

Its sizes and weights are read from the detector's modules, once for each core. As there, streams
are interleaved: row `step * batch + stream`.
"""

from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchepd.kernels import can_dispatch, require
from torchepd.kernels.cpu.contrast import write_against
from torchepd.kernels.cpu.log_mel import BANDS, BINS, SIZE, write_logs
from torchepd.kernels.cpu.parts.spectra import Bank, Spectra
from torchepd.kernels.llvm import loading
from torchepd.kernels.llvm.code import FLOAT, INTEGER, Array, Code, Index, Value, Variable
from torchepd.kernels.llvm.loading import address
from torchepd.kernels.torch_private import has_global_hooks

_ROWS = 4  # by a few vectors of channels, these many sums fill most of the registers
_GRAIN = 16  # a layer's outputs are padded to a multiple of this, the longest vector
_TAPS, _GROUP = 3, 4  # of the patterns: taps along time and along frequency, and bands a place
_PLACES = BANDS // _GROUP
_Rows = Callable[[Value], Array]


class _Sizes(NamedTuple):
    hop: int  # samples between spectra
    spectra: int  # a step
    shapes: int
    decay: float
    patterns: int  # channels, or 0
    width: int
    layers: tuple[tuple[int, int], ...]  # taps and dilation
    stride: int  # frames a step
    scores: int  # a frame
    outputs: int  # a step: its frames' scores, and perhaps the early logit
    states: int
    lag: int


class _Prepared(NamedTuple):
    sizes: _Sizes
    constants: list[Tensor]  # the kernel's inputs that never change
    addresses: list[int]  # theirs


_prepared: WeakKeyDictionary[nn.Module, _Prepared | None] = WeakKeyDictionary()


def can_dispatch_core(core: Any, memory: Any, *_: Any) -> bool:
    """`can_dispatch`, less its walk of all modules: a core's are its own, and stay."""
    if has_global_hooks() or not can_dispatch(memory.samples):
        return False
    if core not in _prepared:
        _prepared[core] = _prepare(core) if can_dispatch(*core.children()) else None
    return _prepared[core] is not None


def advance(
    core: Any, memory: Any, at: int, steps: int, received: int, last: bool
) -> tuple[Tensor, Tensor, Any]:
    sizes, _, addresses = cast(_Prepared, _prepared[core])
    samples, sums, belief, waiting, pasts = memory
    (batch, time), used = samples.shape, steps * sizes.spectra * sizes.hop
    require(not last and at >= max(core.opening, core.delay) and time >= used - sizes.hop + SIZE)
    samples = samples.contiguous()
    kept = [x.contiguous() for x in (sums, belief, waiting, *pasts)]  # brought up to date in place
    require([x.shape for x in kept] == _kept_shapes(sizes, batch))
    probs = samples.new_empty(batch, steps * sizes.stride)
    early = torch.empty_like(probs)
    outputs = probs.data_ptr(), early.data_ptr(), *map(address, kept)
    kernel = loading.load((_write, sizes))
    loading.call(kernel.call, batch, steps, time, address(samples), *addresses, *outputs)
    return probs, early, type(memory)(samples.narrow(1, used, time - used), *kept[:3], kept[3:])


@lru_cache(64)
def _kept_shapes(sizes: _Sizes, batch: int) -> list[tuple[int, int]]:
    shapes = [(batch, BANDS + 1), (batch, sizes.states), (sizes.lag * batch, sizes.scores)]
    shapes += [((taps - 1) * dilation * batch, sizes.width) for taps, dilation in sizes.layers]
    return shapes + [((_TAPS - 1) * batch, sizes.spectra * BANDS)] * (sizes.patterns > 0)


def _prepare(core: Any) -> _Prepared | None:
    """None for modules of other kinds or sizes than a `HybridLive` is built with."""
    mel, contrast, network, durations = core.log_mel, core.contrast, core.network, core.durations
    finders = [] if core.patterns is None else list(core.patterns.finder.layers)
    modules = [*finders, network.stem, *network.layers, network.head]
    kinds = [*["_Layer"] * len(finders), "Linear", *["Taps"] * len(network.layers), "Linear"]
    if [type(x).__name__ for x in modules] != kinds:
        return None
    patterns = len(finders[0].weight) if finders else 0
    if [(x.taps, x.stride) for x in finders] not in ([], [(_TAPS, 1), (1, 2)]) or patterns % _GRAIN:
        return None
    width, (scores, states) = network.stem.out_features, durations.routes.shape
    layers = tuple((x.taps, x.dilation) for x in network.layers)
    front = mel.hop, contrast.stride, contrast.outline.shape[1], contrast.decay, patterns
    head = core.stride, scores, max(network.head.out_features, core.stride * scores)
    sizes = _Sizes(*front, width, layers, *head, states, core.lag)
    matrices = []
    for layer, (outputs, inputs) in zip(modules, _matrix_shapes(sizes), strict=True):
        if layer.bias is None or layer.weight.shape != (outputs, inputs):
            return None
        matrix = torch.cat([layer.bias.unsqueeze(0), layer.weight.t()])
        matrices.append(nn.functional.pad(matrix, [0, -outputs % _GRAIN]).flatten())
    if (mel.window.shape, mel.whole.shape) != ((SIZE,), (2 * BINS, BANDS + 1)):
        return None
    hmm = core.weights, durations.routes * durations.bound, core.transitions, durations.readout
    flat = torch.cat(matrices), torch.cat([part.flatten() for part in hmm])
    constants = [x.detach().contiguous() for x in (mel.window, mel.whole, contrast.outline, *flat)]
    if any(x.dtype is not torch.float32 or not x.is_cpu for x in constants):
        return None
    return _Prepared(sizes, constants, [*map(address, constants)])


def _feature_count(sizes: _Sizes) -> int:
    return sizes.spectra * (BANDS + 1) + sizes.shapes + sizes.patterns * _PLACES // 2


def _matrix_shapes(sizes: _Sizes) -> list[tuple[int, int]]:
    """Each layer's outputs and inputs."""
    found = _TAPS * _TAPS * sizes.spectra * _GROUP, _TAPS * sizes.patterns
    front = [(sizes.patterns, inputs) for inputs in found if sizes.patterns]
    middle = [(sizes.width, taps * sizes.width) for taps, _ in sizes.layers]
    return [*front, (sizes.width, _feature_count(sizes)), *middle, (sizes.outputs, sizes.width)]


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
        self.earlier_bands = code.array(FLOAT) if sizes.patterns else None
        self.used = 0  # of the `matrices`, by the layers written so far
        self.rows = rows = self.batch * self.steps
        self.spectra = Spectra(code, SIZE, lanes)
        self.bank = Bank(whole, BINS, *(code.value(n, INTEGER) for n in (BANDS, 2 * (BANDS + 1))))
        self.inputs = _feature_count(sizes)
        self.line, self.head_line = _padded(sizes.width), _padded(sizes.outputs)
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
            if self.earlier_bands is not None:
                self._patterns(self.earlier_bands)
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

    def _patterns(self, past: Array) -> None:
        """`CausalPatterns.forward`, a row at a time. The images are padded by a place."""
        code, spectra, channels = self.code, self.sizes.spectra, self.sizes.patterns
        pixel, kept, zero = spectra * _GROUP, self.batch * (_TAPS - 1), code.value(0.0, FLOAT)
        line = (_PLACES + 2) * pixel
        patches = code.on_stack(FLOAT, _TAPS * line)
        image = code.on_stack(FLOAT, (_PLACES + 2) * channels)
        for buffer, size in [(patches, _TAPS * line), (image, (_PLACES + 2) * channels)]:
            for at in code.rolled_loop(0, size):
                buffer[at] = zero
        joined = _joined(past, spectra * BANDS, kept, self.features, self.inputs)
        for row in code.rolled_loop(0, self.rows):
            for tap, spectrum in product(range(_TAPS), range(spectra)):
                bands = joined(row + self.batch * tap).at(spectrum * BANDS).by(_GROUP)
                for place in code.rolled_loop(0, _PLACES):
                    patch = patches.at(tap * line + (place + 1) * pixel).by(_GROUP)
                    patch[spectrum] = bands[place]
            first, count = image.at(channels), _PLACES * channels
            second = self.features.at((row + 1) * self.inputs - count // 2)
            self._layer(
                lambda place, tap: patches.at(tap * line + place * pixel),
                (_PLACES, _TAPS, _TAPS * pixel),
                first,
                channels,
            )
            self._activate(first, first, count)
            self._layer(
                lambda place, _: image.at(place * (2 * channels)),
                (_PLACES // 2, 1, _TAPS * channels),
                second,
                channels,
            )
            self._activate(second, second, count // 2)
        self._remember(past, spectra * BANDS, kept, joined)

    def _network(self) -> None:
        """`Network.forward` with `pasts`."""
        width, rows, line = self.sizes.width, self.rows, self.line

        def features(row: Value, _tap: Value) -> Array:
            return self.features.at(row * self.inputs)

        self._layer(features, (rows, 1, self.inputs), self.hidden, line)
        for (taps, dilation), past in zip(self.sizes.layers, self.pasts, strict=True):
            gap, kept = self.batch * dilation, self.batch * (dilation * (taps - 1))
            joined = _joined(past, width, kept, self.active, line)

            def tapped(row: Value, tap: Value, gap: Value = gap, joined: _Rows = joined) -> Array:
                return joined(row + tap * gap)

            self._activate(self.hidden, self.active, rows * line)
            self._layer(tapped, (rows, taps, width), self.hidden, line, residual=True)
            self._remember(past, width, kept, joined)
        self._activate(self.hidden, self.active, rows * line)
        self._layer(
            lambda row, _: self.active.at(row * line), (rows, 1, width), self.scores, self.head_line
        )

    def _remember(self, past: Array, width: int, kept: Value, joined: _Rows) -> None:
        for row in self.code.rolled_loop(0, kept):
            past.at(row * width).by(width)[0] = joined(row + self.rows).by(width)[0]

    def _activate(self, source: Array, target: Array, count: Index) -> None:
        source, target = source.by(_GRAIN), target.by(_GRAIN)
        for at in self.code.rolled_loop(0, count // _GRAIN):
            target[at] = (source[at] < 0.0).pick(self.code.value(0.0, FLOAT), source[at])

    def _layer(
        self,
        source: Callable[[Value, Value], Array],
        shape: tuple[Index, int, int],
        target: Array,
        outputs: int,
        residual: bool = False,
    ) -> None:
        """The product with the next of the `matrices`.

        `source` gives a row's inputs at a tap, and `shape` counts the rows, taps and inputs.
        """
        count, taps, inputs = shape
        code, lanes, line = self.code, self.lanes, outputs // self.lanes
        matrix, target = self.matrices.at(self.used).by(lanes), target.by(lanes)
        self.used += (1 + taps * inputs) * outputs
        vectors = range(max(n for n in range(1, 7 if lanes == 16 else 4) if line % n == 0))
        for first in code.rolled_loop(0, count, _ROWS):
            rows = [(first + later).at_most(count - 1) for later in range(_ROWS)]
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


def _joined(past: Array, width: int, kept: Value, new: Array, line: int) -> _Rows:
    """The `kept` rows of `past`, and then those of `new`, which lie a `line` apart."""

    def row_at(row: Value) -> Array:
        start = (row < kept).pick(past.at(row * width).start, new.at((row - kept) * line).start)
        return Array(start, FLOAT)

    return row_at


def _times(vector: list[Value], matrix: Array, columns: int) -> list[Value]:
    return [
        reduce(add, [x * matrix[row * columns + column] for row, x in enumerate(vector)])
        for column in range(columns)
    ]


def _tanh(x: Value) -> Value:
    grown = (x * 2.0).at_most(40.0).through("exp")
    return (grown - 1.0) / (grown + 1.0)
