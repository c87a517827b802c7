"""Files and commands that the tests of reading, batching and the command line share."""

import json
import subprocess
import sys
from functools import cache

import av
import numpy as np
import soundfile

from tests.speech import scene
from torchepd.cli import main


@cache
def speech(seed=0, rate=16000):
    """Two words, three seconds or so."""
    return scene(seed, rate, names=("hello", "seven"))[0]


def write(path, audio=None, rate=16000, **options):
    """Write `(time,)` or `(channels, time)`; by default, `speech()`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, (speech(0, rate) if audio is None else audio).T, rate, **options)
    return path


def encode(path, audio, rate, codec, *, video=False, **options):
    """Write mono or stereo audio through FFmpeg, to a path or an open file."""
    layout = "mono" if audio.ndim == 1 else "stereo"
    with av.open(path, "w", **options) as container:
        pictures = container.add_stream("mpeg4", rate=1, width=16, height=16) if video else None
        stream = container.add_stream(codec, rate=rate, layout=layout)
        if pictures:
            container.mux(pictures.encode(av.VideoFrame(16, 16, "yuv420p")))
            container.mux(pictures.encode(None))
        frame = av.AudioFrame.from_ndarray(np.atleast_2d(audio), format="fltp", layout=layout)
        frame.rate, frame.pts = rate, 0
        container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def folder_of(path, count):
    """`count` clips, no two alike."""
    for index in range(count):
        write(path / f"{index:03d}.wav", np.roll(speech(index % 3), 37 * index)[: -1 - 50 * index])
    return path


def torchepd(command, *words, detector="energy"):
    """Run a command in this process; its exit status."""
    try:
        return main([command, "--detector", detector, *map(str, words)])
    except SystemExit as stop:
        return stop.code


def torchepd_process(*words, **options):
    return subprocess.run(
        [sys.executable, "-m", "torchepd", *map(str, words)], capture_output=True, **options
    )


def rows(text):
    return [json.loads(line) for line in text.splitlines()]
