"""`hybrid-live` with the inputs and outputs of Silero VAD's ONNX file.

Silero's hosts bring 32 ms a call, which is no whole number of the network's steps. So the graph
always takes as many steps as a call can hold, and keeps only those whose audio has come. Tables say
which those are. They have a row for each call of a stream's opening, and then go round.

A chunk's cost is the number of operators, and a captured graph has over twice as many. So this one
is written by hand, and `check.check_silero` holds it against the detector.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper

from torchepd.detectors.hybrid_live import HybridLive
from torchepd.detectors.neural.durations import SCORES
from torchepd.detectors.neural.front_end import BANDS
from torchepd.detectors.neural.network import Taps
from torchepd.detectors.neural.patterns import CausalPatterns
from torchepd.dsp.resample import Resample
from torchepd.export.graphs import BROKEN
from torchepd.export.nodes import OPSET, Nodes

RATES = (16000, 8000)
CHUNK, CONTEXT = 512, 64  # samples at 16 kHz: the new ones, and those that a host may repeat
SILERO_STATE = 128
HOLD = 0.5  # where Silero's hosts start a turn, so that what holds the output up starts none
CAUTION = (0.45, 0.0)  # off the logits of `OUTPUTS`: unlike an onset, a host's start has no cancel
OUTPUTS = [-1, -1 - SCORES]  # the network's early logit, and that of the last frame that it scores
FOLD = 16  # the size of the first of the two transforms that make a spectrum
WRONG_STATE = "state must be zeros or all of the last stateN, which is larger than Silero's"
FLOAT, INTEGER = TensorProto.FLOAT, TensorProto.INT64


def write_silero(detector: HybridLive, path: Path, notes: Mapping[str, str]) -> None:
    """Write the file, for any number of streams."""
    if detector.contrast.stride != 1:
        raise ValueError("the silero format needs a hybrid-live that takes one spectrum a step")
    graph, described = _Graph(detector), helper.make_tensor_value_info
    inputs = [
        described("input", FLOAT, ["batch", "time"]),
        described("state", FLOAT, [2, "batch", "size"]),
        described("sr", INTEGER, []),
    ]
    outputs = [
        described("output", FLOAT, ["batch", 1]),
        described("stateN", FLOAT, [2, "batch", graph.half]),
    ]
    model = helper.make_model(
        helper.make_graph(graph.nodes(), "torchepd", inputs, outputs),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=8,  # hosts bring their own runtimes, some of them old
    )
    helper.set_model_props(model, dict(notes))
    onnx.save_model(model, path, "protobuf")


class _Graph:
    def __init__(self, detector: HybridLive) -> None:
        self.op, self.mel, self.contrast = Nodes(), detector.log_mel, detector.contrast
        self.network, self.layers = detector.network, cast(list[Taps], detector.network.layers)
        self.upsample = Resample(RATES[1], RATES[0])
        self.late = 2 * self.upsample.support  # samples that it owes; it keeps as many of its input
        self.steps = math.ceil(CHUNK / self.mel.hop)
        self.width = self.network.stem.out_features
        self.reaches = [layer.reach for layer in self.layers]
        # A state of Silero's size is repeated to fill ours. If it is a piece of ours, its `call`
        # then comes to lie in `zero`, which gives it away.
        self.layout = {"call": 1, "output": 1, "sums": BANDS + 1, "narrow": self.late}
        self.layout["gap"] = SILERO_STATE - sum(self.layout.values())
        self.layout |= {"zero": 1, "recent": self.mel.size, "pasts": sum(self.reaches) * self.width}
        self.patterns = detector.patterns
        if self.patterns is not None:
            self.layout["bands"] = self.patterns.reach * BANDS
        self.half = math.ceil(sum(self.layout.values()) / (2 * SILERO_STATE)) * SILERO_STATE
        self.layout["rest"] = 2 * self.half - sum(self.layout.values())
        self.opening = 2  # calls, after which no window reaches before the stream's start
        self.calls = self.opening + self.mel.hop // math.gcd(self.mel.hop, CHUNK)

    def nodes(self) -> list[onnx.NodeProto]:
        op = self.op
        whole = op.Tile("state", op.Max(op.Div([0, 0, self.half], op.Shape("state")), 1))
        whole = op.Flatten(op.Transpose(whole, perm=[1, 0, 2]))
        parts = op.Split(whole, [*self.layout.values()], axis=1, outputs=len(self.layout))
        state = dict(zip(self.layout, parts, strict=True))
        call = self._unless(op.Cast(state["zero"], to=TensorProto.BOOL), state["call"], WRONG_STATE)
        samples, state["narrow"], first_row = op.If(
            op.Equal("sr", RATES[0]),
            then_branch=op.subgraph(
                *op.apart(lambda: self._new_samples(RATES[0], state["narrow"]))
            ),
            else_branch=op.subgraph(
                *op.apart(lambda: self._new_samples(RATES[1], state["narrow"]))
            ),
            outputs=3,
        )
        row = op.Reshape(op.Add(op.Cast(call, to=INTEGER), first_row), [-1])
        plans = [self._plan(call, rate) for rate in RATES for call in range(self.calls)]
        plan = {name: op.Gather([own[name] for own in plans], row) for name in plans[0]}

        recent = op.Concat(state["recent"], samples, axis=1)
        windows = op.GatherElements(recent, plan["windows"], axis=1)
        hidden = self._stem(self._powers(windows), state, plan)
        hidden, state["pasts"] = self._layers(hidden, state["pasts"], plan["pasts"])
        output = self._output(hidden, state["output"], plan["counted"])
        is_broken = op.IsNaN(op.Mul(op.ReduceSumSquare(samples, [1]), 0.0))
        state["output"] = self._unless(is_broken, output, BROKEN)
        state["call"], state["recent"] = plan["next"], op.Slice(recent, [CHUNK], [2**31], [1])
        whole = op.Reshape(op.Concat(*state.values(), axis=1), [-1, 2, self.half])
        op.rename(state["output"], "output")
        op.rename(op.Transpose(whole, perm=[1, 0, 2]), "stateN")
        return op.written

    def _unless(self, is_wrong: str, value: str, reason: str) -> str:
        """As `graphs.refusing`."""
        return self.op.GatherElements(
            value, self.op.Cast(is_wrong, to=INTEGER), axis=1, name=reason
        )

    def _new_samples(self, rate: int, narrow: str) -> tuple[str, str, str]:
        """`(batch, CHUNK)` at 16 kHz, the next `narrow`, and where the tables for `rate` begin."""
        op, new = self.op, CHUNK * rate // RATES[0]
        fits = op.Equal(op.Shape("input", start=1), [new, new + CONTEXT * rate // RATES[0]])
        if rate != RATES[0]:
            fits = op.And(fits, op.Equal("sr", rate))
        reason = "sr must be 16000 with 512 or 576 samples, or 8000 with 256 or 288"
        first_row = op.Compress([RATES.index(rate) * self.calls] * 2, fits)
        first_row = op.Reshape(first_row, [1], name=reason)
        samples = op.Slice("input", [-new], [2**31], [1])
        if rate == RATES[0]:
            return samples, narrow, first_row
        narrow, span = op.Concat(narrow, samples, axis=1), FOLD + self.late
        blocks = op.Gather(narrow, np.arange(0, new, FOLD)[:, None] + np.arange(span), axis=1)
        widened = op.MatMul(blocks, self.upsample.block(torch.eye(span), 0, self.late, 2 * FOLD))
        return op.Flatten(widened), op.Slice(narrow, [new], [2**31], [1]), first_row

    def _powers(self, windows: str) -> str:
        """`(batch, steps, 65)`: each band's floored power, and by how much the frame is audible.

        Two small products take less time than the runtime's own transform. The first gives the
        bins' remainders up to half of `FOLD`; the other bins mirror those.
        """
        op, size = self.op, self.mel.size
        rest, remainders = size // FOLD, np.arange(FOLD // 2 + 1)
        first = np.exp(-2j * np.pi * np.outer(remainders, np.arange(FOLD)) / FOLD)
        bins = remainders[:, None] + FOLD * np.arange(rest)
        second = np.exp(-2j * np.pi * np.arange(rest)[:, None] * bins[:, None] / size)
        second = np.block([[second.real, second.imag], [-second.imag, second.real]])
        mirrored = np.minimum(bins, size - bins)
        bank = self.mel.whole[::2].double().numpy()[mirrored]
        bank /= np.bincount(mirrored.ravel())[mirrored][:, :, None]
        bands, offset = np.split(np.tile(bank, [1, 2, 1]).reshape(-1, BANDS + 1), [BANDS], 1)
        total = bands.sum(1, keepdims=True)
        bank = np.concatenate([bands + 1e-7 * total, total - 1e-11 * offset], 1)

        x = op.Reshape(op.Mul(windows, self.mel.window.repeat(self.steps)), [-1, FOLD, rest])
        x = op.MatMul(np.stack([first.real, first.imag], 1).reshape(-1, FOLD), x)
        x = op.MatMul(op.Reshape(x, [-1, len(remainders), 1, 2 * rest]), second)
        x = op.Gemm(op.Flatten(op.Mul(x, x)), bank, [1e-30] * BANDS + [-1e-20])
        return op.Reshape(x, [-1, self.steps, BANDS + 1])

    def _stem(self, powers: str, state: dict[str, str], plan: dict[str, str]) -> str:
        """From `LogMel.logs` to the stem's `(batch * steps, width)`. It updates `state`."""
        op, stem = self.op, self.network.stem
        powers, excess = op.Split(powers, [BANDS, 1], axis=2, outputs=2)
        audible, bands = op.Cast(op.Greater(excess, plan["least"]), to=FLOAT), op.Log(powers)
        sums = op.Unsqueeze(op.Add(state["sums"], self.mel.faint), [1])
        news = op.Mul(op.Concat(bands, audible, axis=2), audible)
        totals = op.MatMul(plan["fading"], op.Concat(sums, news, axis=1))
        levels, counts = op.Split(totals, [BANDS, 1], axis=2, outputs=2)
        mean = op.Div(levels, op.Clip(counts, 1e-3))
        rise = op.Clip(op.Sub(bands, mean), -15.0, 15.0)
        features = op.Mul(op.Concat(rise, mean, audible, axis=2), audible)
        state["sums"] = op.Gather(totals, -1, axis=1)
        ends = [BANDS, self.contrast.width - 1, self.contrast.width]
        of_rise, of_shape, of_flag, of_patterns = stem.weight.t().tensor_split(ends)
        weight = [of_rise * self.contrast.scale, self.contrast.outline @ of_shape, of_flag]
        hidden = op.Gemm(op.Flatten(features, axis=2), torch.cat(weight), stem.bias)
        if self.patterns is None:
            return hidden
        bands = op.Concat(state["bands"], op.Flatten(op.Mul(rise, audible)), axis=1)
        state["bands"] = op.GatherElements(bands, plan["bands"], axis=1)
        return op.Gemm(self._found(self.patterns, bands), of_patterns, hidden)

    def _found(self, patterns: CausalPatterns, bands: str) -> str:
        """`(batch * steps, any)`: the patterns in `(batch, (reach + steps) * BANDS)`."""
        op, (first, second) = self.op, cast(list[Any], patterns.finder.layers)
        group, channels = patterns.finder.group, len(first.bias)
        kernel = first.weight.view(channels, 1, first.taps, -1) * self.contrast.scale
        image = op.Reshape(bands, [-1, 1, patterns.reach + self.steps, BANDS])
        image = op.Relu(op.Conv(image, kernel, first.bias, strides=[1, group], pads=[0, group] * 2))
        kernel = second.weight.view(channels, 1, -1, channels).permute(0, 3, 1, 2)
        image = op.Conv(image, kernel, second.bias, strides=[1, second.stride], pads=[0, 1] * 2)
        return op.Flatten(op.Transpose(op.Relu(image), perm=[0, 2, 3, 1]), axis=2)

    def _layers(self, hidden: str, pasts: str, kept: str) -> tuple[str, str]:
        """`Taps.resume` for each layer. Of their past and new inputs, those at `kept` stay."""
        op, inputs = self.op, []
        pasts = op.Reshape(pasts, [-1, sum(self.reaches), self.width])
        earlier = op.Split(pasts, self.reaches, axis=1, outputs=len(self.reaches))
        for layer, past in zip(self.layers, earlier, strict=True):
            active = op.Reshape(op.Relu(hidden), [-1, self.steps, self.width])
            inputs.append(op.Concat(past, active, axis=1))
            taps = np.arange(self.steps)[:, None] + np.arange(layer.taps) * layer.dilation
            tapped = op.Flatten(op.Gather(inputs[-1], taps, axis=1), axis=2)
            hidden = op.Add(op.Gemm(tapped, layer.weight.t(), layer.bias), hidden)
        return hidden, op.Flatten(op.GatherND(op.Concat(*inputs, axis=1), kept, batch_dims=1))

    def _output(self, hidden: str, before: str, counted: str) -> str:
        """The highest early probability of the call's steps, which is what starts a turn.

        While the output is up, the network's later verdict on the audio before counts too. That
        holds it through a word's weak sounds and just past its end, as hosts expect of Silero's.
        """
        op, head = self.op, self.network.head
        bias = head.bias[OUTPUTS] - torch.tensor(CAUTION)
        probs = op.Sigmoid(op.Gemm(op.Relu(hidden), head.weight[OUTPUTS].t(), bias))
        counts = op.Cast(op.Greater(before, counted), to=FLOAT)
        return op.ReduceMax(op.Mul(op.Reshape(probs, [-1, 2 * self.steps]), counts), [1])

    def _plan(self, call: int, rate: int) -> dict[str, Any]:
        """A row of each table."""
        mel, steps = self.mel, np.arange(self.steps)
        received = (call + 1) * CHUNK - (0 if rate == RATES[0] else self.late)
        first, stop = (max(n - mel.beyond, 0) // mel.hop for n in (received - CHUNK, received))
        has_come, starts = first + steps < stop, (first + steps) * mel.hop - mel.overhang
        places = (starts - (received - CHUNK - mel.size)) * has_come
        ages = np.minimum(steps + 1, stop - first)[:, None] - np.arange(self.steps + 1)
        layers = np.repeat(np.arange(len(self.reaches)), self.reaches)
        kept = np.arange(self.layout.get("bands", 0)) + (stop - first) * BANDS
        return ({"bands": kept} if len(kept) else {}) | {
            "windows": (places[:, None] + np.arange(mel.size)).ravel(),
            "least": np.where(has_come & (starts >= 0), 0.0, np.inf)[:, None],
            "fading": self.contrast.decay**ages * (ages >= 0),
            "pasts": (np.arange(len(layers)) + layers * self.steps + stop - first)[:, None],
            "counted": np.where(has_come[:, None], [-1.0, HOLD], np.inf).ravel(),  # past `before`
            "next": [float(call + 1 if call + 1 < self.calls else self.opening)],
        }
