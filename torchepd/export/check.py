"""Holding a written file against the eager model, at shapes other than the captured ones."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchepd.detectors.base import Detection
from torchepd.detectors.hybrid_live import HybridLive
from torchepd.dsp.padding import ceil_div
from torchepd.export.event_graph import EventGraph
from torchepd.export.step_graph import StepGraph
from torchepd.inference.at_rate import AtRate
from torchepd.inference.scripting import no_deprecation_notice
from torchepd.segments.track import paired

TOLERANCE = 5e-3  # of a probability
STRAY_FRAMES = 0.01  # the share of frames that rounding may tip over a method's inner thresholds


def check_torchscript(path: Path, model: AtRate) -> None:
    """Raise `ValueError` unless the file's `forward` and `segments` are `model`'s."""
    with no_deprecation_notice():
        loaded = torch.jit.load(path)
    with torch.jit.optimized_execution(False):  # optimising costs more than these few calls
        _check_frames(loaded, model)
        for probe in _probes(model.sample_rate):
            if not torch.equal(loaded.segments(*probe), model.segments(*probe)):
                raise ValueError("the export's segments differ from the detector's")


def check_streaming(path: Path, model: AtRate) -> None:
    """Raise `ValueError` unless the file's step, in uneven chunks, gives `model`'s frames."""
    with no_deprecation_notice():
        step = torch.jit.load(path)
    for waveforms, _ in _probes(model.sample_rate):
        state, parts = step.initial_state(len(waveforms)), []
        for chunk in waveforms.split(model.sample_rate // 23, 1):
            *found, state = step(chunk, state)
            parts.append(found)
        lengths = torch.full([len(waveforms)], waveforms.shape[1])
        _check_calls([*parts, step.finish(state)], 0, model, waveforms, lengths)


def check_pt2(path: Path, model: AtRate) -> None:
    """Raise `ValueError` unless the archive gives `model`'s frames."""
    with path.open("rb") as file:
        _check_frames(torch.export.load(file).module(), model)


def check_onnx(path: Path, model: AtRate) -> None:
    """Raise `ValueError` unless onnxruntime gives `model`'s frames, and any segments of those."""
    _check_frames(_onnx_runner(path), model)


def check_onnx_step(path: Path, model: AtRate, graph: StepGraph) -> None:
    """Raise `ValueError` unless onnxruntime, a chunk at a time, gives `model`'s frames."""
    run = _onnx_runner(path)
    for waveforms, _ in _probes(model.sample_rate):
        state, parts = torch.zeros(len(waveforms), graph.state_size), []
        for chunk in waveforms.unfold(1, graph.chunk_size, graph.chunk_size).unbind(1):
            *found, state = run(chunk, state)
            parts.append(found)
        probs, speech = (torch.cat(p, 1)[:, graph.delay_frames :] for p in zip(*parts, strict=True))
        true_probs, true_speech, frames = model(waveforms)
        settled = probs.shape[1]
        _compare(
            (probs, speech, frames), (true_probs[:, :settled], true_speech[:, :settled], frames)
        )


def check_onnx_events(path: Path, model: AtRate, graph: EventGraph) -> None:
    """As `check_onnx_step`, for streams that end at different times, and for their events."""
    run, size = _onnx_runner(path), graph.step.chunk_size
    for waveforms, lengths in _probes(model.sample_rate):
        state, parts = torch.zeros(len(waveforms), graph.state_size), []
        chunks = pad(waveforms, [0, (graph.step.delay_frames + 2) * size]).unfold(1, size, size)
        for count, chunk in enumerate(chunks.unbind(1)):
            *found, state = run(chunk, lengths - count * size, state)
            parts.append(found)
        _check_calls(parts, graph.step.delay_frames, model, waveforms, lengths)


def check_silero(path: Path, detector: HybridLive) -> None:
    """Raise `ValueError` unless the file, driven as Silero's is, follows the network's outputs."""
    from torchepd.export import silero

    run, mel = _onnx_runner(path), detector.log_mel
    for model in (AtRate(detector, rate) for rate in silero.RATES):
        size, sr = silero.CHUNK * model.sample_rate // detector.sample_rate, model.sample_rate
        for waveforms, _ in _probes(sr):
            features = detector.features(*model.resampled(waveforms, None))
            logits = detector.network(features)[:, :, silero.OUTPUTS]
            probs = (logits - torch.tensor(silero.CAUTION)).sigmoid()
            output, first = torch.zeros(len(waveforms), 1), 0
            state = torch.zeros(2, len(waveforms), silero.SILERO_STATE)
            for count, chunk in enumerate(waveforms.unfold(1, size, size).unbind(1), 1):
                stop = (model.resample.ready(count * size) - mel.beyond) // mel.hop
                early, late = pad(probs[:, first:stop], [0, 0, 1, 0]).amax(1).split(1, 1)
                expected, first = early.maximum(late * (output > silero.HOLD)), stop
                output, state = run(chunk, state, torch.tensor(sr))
                if not (output - expected).abs().max() <= TOLERANCE:
                    raise ValueError(f"the export differs from the detector at {sr} Hz")


def _onnx_runner(path: Path) -> Callable[..., list[Tensor]]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])

    def run(*tensors: Tensor) -> list[Tensor]:
        inputs = {i.name: t.numpy() for i, t in zip(session.get_inputs(), tensors, strict=True)}
        return [torch.from_numpy(output) for output in session.run(None, inputs)]

    return run


def _check_frames(run: Callable[[Tensor, Tensor], Sequence[Tensor]], model: AtRate) -> None:
    for probe in _probes(model.sample_rate):
        probs, speech, frames, *segments = run(*probe)
        _compare((probs, speech, frames), model(*probe))
        for own in segments:
            _check_segments(own.tolist(), probs, speech, model, probe[1])


def _check_calls(
    calls: Sequence[Sequence[Tensor]], delay: int, model: AtRate, waveforms: Tensor, lengths: Tensor
) -> None:
    """Each of a step's `calls` gave `probs`, `speech` and perhaps events, `delay` frames late."""
    expected, outputs = model(waveforms, lengths), list(zip(*calls, strict=True))
    probs, speech = (
        torch.cat(x, 1)[:, delay : delay + expected.probs.shape[1]] for x in outputs[:2]
    )
    _compare((probs, speech, expected.lengths), expected)
    for events in outputs[2:]:
        edges = sorted(torch.cat(events).tolist(), key=lambda edge: edge[0])
        _check_segments(paired(edges), probs, speech, model, lengths)


def _check_segments(
    found: list[list[int]], probs: Tensor, speech: Tensor, model: AtRate, lengths: Tensor
) -> None:
    """By the file's own frames, which rounding may have tipped the other way."""
    samples = ceil_div(lengths * model.resample.up, model.resample.down)
    frames = Detection(probs, speech, model.detector.frame_count(samples))
    spans = model.detector.segments_of(frames, samples)
    if found != model.at_own_rate(spans, lengths).tolist():
        raise ValueError("the export's segments differ from the detector's")


def _compare(found: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
    (probs, speech, frames), (true_probs, true_speech, true_frames) = found, expected
    if probs.shape != true_probs.shape or not torch.equal(frames, true_frames):
        raise ValueError("the export gives another number of frames than the detector")
    wrong = ~((probs - true_probs).abs() <= TOLERANCE) | (speech != true_speech)
    if wrong.float().mean() > STRAY_FRAMES:
        count = f"{int(wrong.sum())} of {wrong.numel()}"
        raise ValueError(f"the export differs from the detector in {count} frames")


def _probes(rate: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of vowel-like glides between pauses, in noise."""
    generator = torch.Generator().manual_seed(0)
    for batch, seconds in [(1, 1.37), (4, 4.21)]:
        time = torch.arange(round(seconds * rate)) / rate
        pitch = 100.0 + 25.0 * torch.arange(batch).unsqueeze(1)
        phase = 2 * torch.pi * pitch * (time + 0.02 * (7 * time).sin())
        vowel = sum((k * phase).sin() / (1 + abs(k - 5)) for k in range(1, 20))
        loudness = (-(5.5 * time).cos()).clamp(min=0.0)
        noise = torch.randn(batch, len(time), generator=generator)
        yield 0.1 * vowel * loudness + 0.002 * noise, len(time) - torch.arange(batch) * (rate - 13)
