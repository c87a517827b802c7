"""A detector as one graph, for `torch.export` and ONNX."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from torchepd.dsp.padding import inside
from torchepd.export.events import segments_at_rate
from torchepd.inference.at_rate import AtRate
from torchepd.kernels.torch_private import any_size, assert_in_graph
from torchepd.segments.track import changes
from torchepd.streaming.tracker import rules_of

BROKEN = "audio holds NaN or infinity"
Axes = dict[str, list[str | int]]  # of each input or output, by name

aten = torch.ops.aten


class Translated:
    """Stands in a graph for `function(*tensors, *constants)`, until `save_onnx` translates that."""

    def __init__(self, function: Callable[..., Any], *constants: Any) -> None:
        self.function, self.constants = function, constants

    def __call__(self, tensors: list[Tensor], rows: list[int]) -> Sequence[Tensor]:
        """Its results, each `(rows, 3)` int64. The rows of one that is merely output may be any."""
        shapes, dtypes = [[count, 3] for count in rows], [torch.int64] * len(rows)
        return torch.onnx.ops.symbolic_multi_out(
            "torchepd::Translated", tensors, dtypes=dtypes, shapes=shapes, version=1
        )

    def put_into(self, model: Any) -> None:
        """Write the function's operators in its place."""
        from torchepd.export.nodes import Nodes  # these import onnx
        from torchepd.export.translate import Symbol, translate

        op = Nodes()
        for node in model.graph.node:
            if node.domain == "torchepd":
                results = translate(op, self.function, *map(Symbol, node.input), *self.constants)
                for result, name in zip(results, node.output, strict=True):
                    op.rename(result, name)
            else:
                op.written.append(node)
        for field, kept in [
            (model.graph.node, op.written),
            (model.opset_import, [x for x in model.opset_import if x.domain != "torchepd"]),
            (model.graph.value_info, []),  # the shapes that were made up
        ]:
            del field[:]
            field.extend(kept)


class Graph(nn.Module):
    """`forward` with tensors alone: a `Detection` could not be loaded without torchepd."""

    def __init__(self, model: AtRate, onnx: bool, segments: Translated | None = None) -> None:
        super().__init__()
        self.model, self.onnx, self.segments = model, onnx, segments

    def forward(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, ...]:
        model, time = self.model, waveforms.shape[1]
        lengths = lengths.clamp(min=0).minimum(torch.full_like(lengths, time))
        # A margin keeps every inner axis from being empty. Whole blocks make every size a plain
        # multiple, which the capture reasons about much faster.
        padded = nn.functional.pad(waveforms, [0, model.sample_rate // 50])
        rows, samples = model.resampled(padded, lengths)
        block = model.detector.alignment
        rows = nn.functional.pad(rows, [0, (rows.shape[1] // block + 2) * block - rows.shape[1]])
        probs, speech, frames = model.detector(rows, samples)
        ticks = model.resample.down * model.detector.hop
        width = (time * model.resample.up + ticks - 1) // ticks
        kept = torch.arange(width, device=waveforms.device)

        poison = refusing_nan(torch.where(inside(padded, lengths), padded, 0.0) * 0.0, self.onnx)
        found = (probs + poison).index_select(1, kept), speech.index_select(1, kept), frames
        if self.segments is None:
            return found
        return *found, *self.segments([*changes(speech).unbind(1), probs, samples, lengths], [1])


def refusing(value: Tensor, is_wrong: Tensor) -> Tensor:
    """`value`, unless some row `is_wrong`; both are `(batch, 1)`. `save_onnx` gives the reason.

    ONNX has no assertion, but refuses an index out of range.
    """
    return value.gather(-1, is_wrong.long())


def refusing_nan(zeros: Tensor, onnx: bool) -> Tensor:
    """`(batch, 1)` to add to a result, from audio times zero: NaN, where no error is raised."""
    # Not every runtime's maximum hands NaN on, as the detector expects; every sum does.
    poison = zeros.sum(1, keepdim=True)
    if onnx:
        return refusing(poison, poison.isnan())
    assert_in_graph(~poison.isnan().any(), BROKEN)
    return poison


def write_pt2(model: AtRate, path: Path, notes: Mapping[str, str]) -> None:
    """Write a `torch.export` archive, whose module can be moved to any device."""
    program = _capture_detector(Graph(model, onnx=False))
    _follow_the_input(program)
    program.example_inputs = None  # they would be stored as a pickle
    with _quiet(), path.open("wb") as file:
        torch.export.save(program, file, extra_files=dict(notes))


def write_onnx(model: AtRate, path: Path, notes: Mapping[str, str], segments: bool) -> None:
    """Write an ONNX file, weights included; with `segments`, those are one more output."""
    inputs: Axes = {"waveforms": ["batch", "time"], "lengths": ["batch"]}
    outputs: Axes = {"probs": ["batch", "frame"], "speech": ["batch", "frame"], "frames": ["batch"]}
    rules = None
    if segments:
        outputs["segments"] = ["segment", 3]
        rates = model.detector.sample_rate, model.sample_rate
        rules = Translated(segments_at_rate, rules_of(model.detector), rates)
    program = _capture_detector(Graph(model, True, rules))
    save_onnx(program, inputs, outputs, path, notes, translated=rules)


def capture(graph: nn.Module, example: tuple[Tensor, ...], free: Sequence[int]) -> ExportedProgram:
    """`graph` for inputs like `example`; so many leading axes of each are `free` to differ."""
    shapes = tuple(dict.fromkeys(range(count), Dim.DYNAMIC) for count in free)
    with _quiet(), any_size():
        program = torch.export.export(graph.eval(), example, dynamic_shapes=shapes)
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta.pop("stack_trace", None)  # it names this machine's folders
    return program


def save_onnx(
    program: ExportedProgram,
    inputs: Axes,
    outputs: Axes,
    path: Path,
    notes: Mapping[str, str],
    refusals: Sequence[str] = (BROKEN,),
    translated: Translated | None = None,
) -> None:
    """Convert `program` and write it. `refusals` are the reasons of its calls of `refusing`."""
    from onnxscript import ir, optimizer

    for call in program.graph.nodes:  # the converter would divide sample counts in float32
        if call.target == aten.div.Tensor_mode and call.kwargs["rounding_mode"] == "floor":
            call.target, call.kwargs = aten.floor_divide.default, {}
    program.graph_module.recompile()
    with _quiet():
        converted = torch.onnx.export(
            program,
            input_names=list(inputs),
            output_names=list(outputs),
            opset_version=18,
            optimize=False,  # it takes the tiny floor under a logarithm for zero, and drops it
            verbose=False,
        )
    if converted is None:
        raise ValueError("PyTorch gave no ONNX graph")
    optimizer.fold_constants(converted.model)
    optimizer.remove_unused_nodes(converted.model)
    graph = converted.model.graph
    for value, axes in zip(
        [*graph.inputs, *graph.outputs], (inputs | outputs).values(), strict=True
    ):
        value.shape = ir.Shape(axes)
    for node in graph:
        node.metadata_props.clear()
    # The runtime's error quotes the name of the node that failed.
    gathers = [node for node in graph if node.op_type == "GatherElements"]
    guards = [node for node in gathers if node.attributes["axis"].value == -1]
    for node, reason in zip(guards[-len(refusals) :], refusals, strict=True):
        node.name = reason
    converted.model.metadata_props.update(notes)
    model = converted.model_proto
    if translated:
        translated.put_into(model)
    path.write_bytes(model.SerializeToString())


def _capture_detector(graph: Graph) -> ExportedProgram:
    time = 3 * graph.model.sample_rate + 77
    return capture(graph, (torch.zeros(3, time), torch.full([3], time)), [2, 1])


def _follow_the_input(program: ExportedProgram) -> None:
    """A capture names its device in the graph. Make new tensors beside the waveforms instead."""
    graph = program.graph
    [waveforms] = graph.find_nodes(op="placeholder", target="waveforms")
    for node in [node for node in graph.nodes if node.kwargs.get("device") is not None]:
        value = node.meta.get("val")
        if str(node.target) == "aten._assert_tensor_metadata.default":
            graph.erase_node(node)
        elif node.target == aten.to.dtype_layout:
            node.target, node.args, node.kwargs = aten.to.dtype, (node.args[0], value.dtype), {}
        elif node.target == aten.arange.default:  # which has no form that takes a tensor
            with graph.inserting_before(node):
                size, dtype = [node.args[0]], {"dtype": value.dtype}
                ones = graph.call_function(aten.new_ones.default, (waveforms, size), dtype)
                counts = graph.call_function(aten.cumsum.default, (ones, 0))
            ones.meta, counts.meta = dict(node.meta), dict(node.meta)
            node.target, node.args, node.kwargs = aten.sub.Tensor, (counts, ones), {}
        else:
            raise ValueError(f"{node.target} would tie the export to the CPU")
    program.graph_module.recompile()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporters report much that is no user's concern."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
