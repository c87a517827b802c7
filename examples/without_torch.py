"""Speech segments with onnxruntime, numpy and soundfile alone.

torchepd export hybrid -o hybrid.onnx
python without_torch.py hybrid.onnx AUDIO
"""

import json
import sys

import numpy as np
import onnxruntime
import soundfile


def join(spans: list[tuple[float, float]], gap: float) -> list[tuple[float, float]]:
    """Merge neighbours that lie less than `gap` apart."""
    joined: list[tuple[float, float]] = []
    for start, end in spans:
        if joined and start - joined[-1][1] < gap:
            start = joined.pop()[0]
        joined.append((start, end))
    return joined


def segments(speech: np.ndarray, length: int, about: dict) -> list[tuple[float, float]]:
    """Frame decisions to spans of samples, by torchepd's rules (all but `max_speech`)."""
    rate = about["sample_rate"]
    pause, shortest, pad = (round(about[k] * rate) for k in ("min_silence", "min_speech", "pad"))
    edges = np.flatnonzero(np.diff(speech, prepend=False, append=False)) * rate
    runs = join(np.minimum(edges / about["frame_rate"], length).reshape(-1, 2).tolist(), pause)
    after = round(about.get("pad_end", about["pad"]) * rate)
    padded = [(max(a - pad, 0), min(b + after, length)) for a, b in runs if b - a >= shortest]
    return join(padded, 1)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
    about = json.loads(session.get_modelmeta().custom_metadata_map["torchepd.json"])
    samples, rate = soundfile.read(sys.argv[2], dtype="float32", always_2d=True)
    if rate != about["sample_rate"]:
        sys.exit(f"{sys.argv[2]} is at {rate} Hz: export with --sample-rate {rate}")
    inputs = {"waveforms": samples.mean(1)[None], "lengths": np.array([len(samples)], np.int64)}
    probs, speech, frames = session.run(None, inputs)
    for start, end in segments(speech[0, : frames[0]], len(samples), about):
        print(f"{start / rate:.3f} {end / rate:.3f}")
