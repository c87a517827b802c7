"""A detector as one graph, for `torch.export` and ONNX."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.fx.experimental import _config as shape_rules

from torchepd.at_rate import AtRate
from torchepd.dsp.padding import inside

BROKEN = "audio holds NaN or infinity"


class Graph(nn.Module):
    """`forward` with tensors alone: a `Detection` could not be loaded without torchepd."""

    def __init__(self, model: AtRate, onnx: bool) -> None:
        super().__init__()
        self.model, self.onnx = model, onnx

    def forward(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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

        # Not every runtime's maximum hands NaN on, as the detector expects; every sum does.
        poison = (torch.where(inside(padded, lengths), padded, 0.0) * 0.0).sum(1, keepdim=True)
        if self.onnx:  # which has no assertion, but refuses an index out of range
            frames = frames + frames.new_zeros(1).gather(0, poison[:, 0].isnan().long())
        else:
            torch._assert_async(~poison.isnan().any(), BROKEN)
        return (probs + poison).index_select(1, kept), speech.index_select(1, kept), frames


def capture(model: AtRate, *, onnx: bool) -> ExportedProgram:
    """The graph, for any batch size and length."""
    time = 3 * model.sample_rate + 77
    example = torch.zeros(3, time), torch.full([3], time)
    shapes = {0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC}
    # By default, a capture assumes that no size is 0 or 1.
    any_size = shape_rules.patch(backed_size_oblivious=True)  # type: ignore[attr-defined]
    with _quiet(), any_size:
        program = torch.export.export(Graph(model, onnx).eval(), example, dynamic_shapes=shapes)
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta.pop("stack_trace", None)  # it names this machine's folders
    return program


def write_pt2(model: AtRate, path: Path, notes: Mapping[str, str]) -> None:
    """Write a `torch.export` archive."""
    program = capture(model, onnx=False)
    program.example_inputs = None  # they would be stored as a pickle
    with _quiet(), path.open("wb") as file:
        torch.export.save(program, file, extra_files=dict(notes))


def write_onnx(model: AtRate, path: Path, notes: Mapping[str, str]) -> None:
    """Write an ONNX file, weights included."""
    from onnxscript import ir, optimizer

    program = capture(model, onnx=True)
    for call in program.graph.nodes:  # the converter would divide sample counts in float32
        if (
            call.target == torch.ops.aten.div.Tensor_mode
            and call.kwargs["rounding_mode"] == "floor"
        ):
            call.target, call.kwargs = torch.ops.aten.floor_divide.default, {}
    program.graph_module.recompile()
    with _quiet():
        converted = torch.onnx.export(
            program,
            input_names=["waveforms", "lengths"],
            output_names=["probs", "speech", "frames"],
            opset_version=18,
            optimize=False,  # it takes the tiny floor under a logarithm for zero, and drops it
            verbose=False,
        )
    if converted is None:
        raise ValueError("PyTorch gave no ONNX graph")
    optimizer.fold_constants(converted.model)
    optimizer.remove_unused_nodes(converted.model)
    graph = converted.model.graph
    axes = [["batch", "time"], ["batch"], ["batch", "frame"], ["batch", "frame"], ["batch"]]
    for value, names in zip([*graph.inputs, *graph.outputs], axes, strict=True):
        value.shape = ir.Shape(names)
    for node in graph:
        node.metadata_props.clear()
    # The runtime's error quotes the name of the node that failed.
    [node for node in graph if node.op_type == "GatherElements"][-1].name = BROKEN
    converted.model.metadata_props.update(notes)
    converted.save(path, external_data=False)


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
