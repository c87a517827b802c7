"""Transcribe a recording of any length with Whisper. It needs `pip install transformers`.

Prints a line for each word: its start and end in seconds of the recording, and the word.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import chain

import av
import numpy as np
from transformers import Pipeline, pipeline

import torchepd

RATE = 16000  # the only rate that Whisper takes


def read(path: str) -> np.ndarray:
    """The audio of any file, a video too, as mono int16 at `RATE`: 115 MB an hour."""
    pcm, convert = bytearray(), av.AudioResampler("s16", "mono", RATE)
    with av.open(path) as file:
        if not file.streams.audio:
            raise ValueError("holds no audio")
        for frame in chain(file.decode(file.streams.best("audio")), [None]):  # None flushes
            for converted in convert.resample(frame):
                pcm += converted.to_ndarray().tobytes()
    return np.frombuffer(pcm, np.int16)


def words(
    audio: np.ndarray, whisper: Pipeline, language: str | None = None
) -> Iterator[tuple[float, float, str]]:
    """Each word's start, end and text, as soon as its chunk is done."""
    for start, end, _ in torchepd.detect(audio, RATE, max_chunk=30, pad=0.2):
        clip = audio[round(start * RATE) : round(end * RATE)] / np.float32(32768)
        heard = whisper(clip, return_timestamps="word", language=language, num_beams=1)
        for word in heard["chunks"]:
            # Whisper's times count from the clip's start. They may be missing, or past its end.
            first, last = (end if t is None else min(start + t, end) for t in word["timestamp"])
            yield first, last, word["text"].strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="audio or video")
    parser.add_argument("--model", default="openai/whisper-small", help="default: %(default)s")
    parser.add_argument("--language", help="such as en; by default it is guessed for each chunk")
    args = parser.parse_args()
    try:
        samples = read(args.file)
    except (av.FFmpegError, ValueError) as error:
        sys.exit(f"{args.file}: {getattr(error, 'strerror', error)}")
    try:
        recogniser = pipeline("automatic-speech-recognition", args.model)
    except OSError as error:
        sys.exit(f"{args.model}: {error}")
    for row in words(samples, recogniser, args.language):
        print("{:.2f}\t{:.2f}\t{}".format(*row), flush=True)
