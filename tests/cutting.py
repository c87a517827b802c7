"""What the tests of cutting by labels share."""

from pathlib import Path

import av
import numpy as np

from torchepd.io.labels.writers import FORMATS


def put(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def spans(found):
    return [tuple(row["source_span"]) for row in found]


def output_for(name):
    """Where `detect` can write a format."""
    if FORMATS[name].own_file or name == "kaldi":
        return "labels"
    return f"labels/all{FORMATS[name].suffix or '.jsonl'}"


def write_tracks(path, tracks):
    """A Matroska file of lossless `(channels, time)` tracks at 16 kHz."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    layouts = [("mono", "stereo")[len(track) - 1] for track in tracks]
    with av.open(str(path), "w", format="matroska") as file:
        streams = [file.add_stream("flac", rate=16000, layout=layout) for layout in layouts]
        for stream, track, layout in zip(streams, tracks, layouts, strict=True):
            samples = np.ascontiguousarray(track, np.float32)
            frame = av.AudioFrame.from_ndarray(samples, format="fltp", layout=layout)
            frame.rate, frame.pts = 16000, 0
            file.mux(stream.encode(frame))
            file.mux(stream.encode(None))
