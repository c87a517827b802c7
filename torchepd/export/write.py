"""`export`: write a file, check it, and only then put it in place."""

import json
import math
import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import nn

from torchepd import __version__
from torchepd.checkpoints import method_of
from torchepd.detectors.base import Detector
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.dsp.precision import full_precision
from torchepd.export import check, graphs
from torchepd.export.event_graph import EventGraph, write_onnx_events
from torchepd.export.script_step import EventStep, FloorStep
from torchepd.export.step_graph import StepGraph, write_onnx_step
from torchepd.inference.at_rate import AtRate
from torchepd.inference.configure import configured
from torchepd.inference.scripting import no_deprecation_notice, script
from torchepd.io.atomic import replacing
from torchepd.segments.options import given_options, stored_options
from torchepd.streaming.step import Step, require_early

FORMATS = ("torchscript", "onnx", "pt2", "silero")
GRAPH_METHODS = ("hybrid", "hybrid-large", "hybrid-xl", "hybrid-live")


def export(
    detector: str | os.PathLike[str] | Detector,
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    sample_rate: int | None = None,
    streaming: bool = False,
    segments: bool = False,
    threshold: float | None = None,
    min_speech: float | None = None,
    min_silence: float | None = None,
    pad: float | None = None,
    pad_end: float | None = None,
    max_speech: float | None = None,
    min_level: float | None = None,
) -> None:
    """Write `detector` as a file that needs no torchepd, for any batch size and length.

    Args:
        detector: a name, a checkpoint's path or a loaded detector.
        path: the file to write.
        format: "torchscript", "onnx" or "pt2"; by default the one that `path` ends in, else
            TorchScript. "silero" writes hybrid-live as an ONNX file for Silero VAD's hosts.
        sample_rate: of the audio that the file will take; by default the detector's own.
        streaming: write the streaming step instead, as TorchScript or, for hybrid-live, as ONNX.
        segments: give an ONNX file the output `segments`, and a step the output `events`. Other
            TorchScript always has its method `segments`.
        threshold, min_speech, min_silence, pad, pad_end, max_speech, min_level: become the file's.

    Raises:
        ValueError: the detector has no such export, or the file did not agree with it. Nothing
            has been written.

    Example:
        >>> import torch
        >>> from torchepd.export import export
        >>> export("energy", "energy.pt", sample_rate=8000)
        >>> torch.jit.load("energy.pt").segments(torch.zeros(1, 8000)).shape
        torch.Size([0, 3])
    """
    target = Path(path)
    format = format or {".onnx": "onnx", ".pt2": "pt2"}.get(target.suffix.lower(), "torchscript")
    options = given_options(locals())
    own = configured(detector, **options).cpu().float()
    _check_request(method_of(own), format, streaming)
    if format == "silero":
        _check_silero_request(own, sample_rate, [*options, *["segments"] * segments])
    elif segments and format == "pt2":
        raise ValueError("a pt2 file cannot give segments; torchscript and onnx can")
    elif segments and own.max_chunk < math.inf and (streaming or format == "onnx"):
        raise ValueError("this file cannot honour the detector's max_chunk; torchscript can")
    if isinstance(detector, str | os.PathLike) and _same_file(Path(detector), target):
        raise ValueError(f"{target}: is the checkpoint itself; choose another output")
    model = AtRate(own, own.sample_rate if sample_rate is None else sample_rate).eval()
    with replacing(target) as scratch, torch.no_grad(), full_precision():
        if format == "silero":
            _write_silero(model, scratch)
        elif streaming and format == "torchscript":
            _write_script_step(model, segments, scratch)
        elif streaming:
            _write_onnx_step(model, segments, scratch)
        elif format == "torchscript":
            _write_torchscript(model, scratch, _notes(model))
            check.check_torchscript(scratch, model)
        elif format == "onnx":
            graphs.write_onnx(model, scratch, _notes(model), segments)
            check.check_onnx(scratch, model)
        else:
            graphs.write_pt2(model, scratch, _notes(model))
            check.check_pt2(scratch, model)


def _write_silero(model: AtRate, path: Path) -> None:
    from torchepd.export import silero  # which imports onnx

    assert isinstance(model.detector, HybridLive)
    about = {"version": __version__, "method": "hybrid-live", "credits": model.detector.credits}
    silero.write_silero(model.detector, path, {"torchepd.json": json.dumps(about)})
    check.check_silero(path, model.detector)


def _write_script_step(model: AtRate, events: bool, path: Path) -> None:
    plain = Step(detector := model.detector, model.sample_rate)
    step = FloorStep(plain, detector) if detector.min_level > -math.inf else plain
    _write_torchscript(_frozen(EventStep(step, detector) if events else step), path, _notes(model))
    check.check_streaming(path, model)


def _write_onnx_step(model: AtRate, events: bool, path: Path) -> None:
    graph = StepGraph(Step(model.detector, model.sample_rate), model.detector.min_level)
    notes = _notes(model, delay_frames=graph.delay_frames)
    if events:
        write_onnx_events(whole := EventGraph(graph, model.detector), path, notes)
        check.check_onnx_events(path, model, whole)
    else:
        write_onnx_step(graph, path, notes)
        check.check_onnx_step(path, model, graph)


def _frozen(step: nn.Module) -> torch.jit.ScriptModule:
    """`step` as TorchScript with its settings and weights as constants, which is far faster."""
    kept = ["initial_state", "finish", "take", "sample_rate", "frame_rate"]
    kept = [name for name in kept if hasattr(step, name)]
    # Freezing loses the submodules' methods if the caller has turned the optimiser off.
    with no_deprecation_notice(), torch.jit.optimized_execution(True):
        return torch.jit.freeze(script(step.eval()), kept, optimize_numerics=False)


def _check_request(method: str, format: str, streaming: bool) -> None:
    if format not in FORMATS:
        raise ValueError(f"unknown format {format!r}; choose one of: {', '.join(FORMATS)}")
    if format == "torchscript":
        return
    if format == "silero" and method != "hybrid-live":
        raise ValueError(f"the silero format is for hybrid-live, not {method}")
    if streaming and format == "pt2":
        raise ValueError(f"the streaming step exports as torchscript or onnx, not as {format}")
    if method not in GRAPH_METHODS:
        raise ValueError(
            f"{method} exports as torchscript only; {format} is for {', '.join(GRAPH_METHODS)}"
        )
    if format != "pt2" and not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise ImportError("ONNX export needs more packages: pip install 'torchepd[onnx]'")


def _check_silero_request(detector: Detector, sample_rate: int | None, options: list[str]) -> None:
    require_early(detector, "the silero format")
    if sample_rate not in (None, 8000, 16000):
        raise ValueError(f"a silero file takes both 16000 and 8000 Hz, but not {sample_rate}")
    if options or detector.min_level > -math.inf:
        raise ValueError(
            f"the silero format cannot honour {', '.join(options) or 'min_level'}: its host "
            "finds the segments, by options of its own"
        )


def _same_file(one: Path, other: Path) -> bool:
    return one.is_file() and other.is_file() and one.samefile(other)


def _notes(model: AtRate, **more: int) -> dict[str, str]:
    description = {
        "version": __version__,
        "method": method_of(model.detector),
        "sample_rate": model.sample_rate,
        "frame_rate": model.frame_rate,
        **stored_options(model.detector),
        "credits": model.detector.credits,
    }
    return {"torchepd.json": json.dumps(description | more)}


def _write_torchscript(module: nn.Module, path: Path, notes: Mapping[str, str]) -> None:
    with no_deprecation_notice(), path.open("wb") as file:
        torch.jit.save(script(module), file, _extra_files=dict(notes))
