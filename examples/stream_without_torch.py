"""Starts and ends of speech in live 16-bit mono PCM, with onnxruntime and NumPy alone.

torchepd export hybrid-live --streaming -o step.onnx --sample-rate 16000
arecord -q -t raw -f S16_LE -r 16000 | python stream_without_torch.py step.onnx
"""

import json
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import onnxruntime


def decisions(session: onnxruntime.InferenceSession, pcm: BinaryIO, about: dict) -> Iterator[bool]:
    """Whether each frame is speech, as soon as that is settled."""
    (_, chunk_size), (_, state_size) = (given.shape for given in session.get_inputs())
    state = np.zeros((1, state_size), np.float32)
    frame, samples = -about["delay_frames"], 0
    while True:
        data = pcm.read(2 * chunk_size)
        samples += len(data) // 2
        # Once the input has ended, silence brings out the frames that are still owed.
        chunk = np.frombuffer(data.ljust(2 * chunk_size, b"\0"), "<i2") / np.float32(32768)
        _, speech, state = session.run(None, {"chunk": chunk[None], "state": state})
        for is_speech in speech[0].tolist():
            if not data and frame >= samples * about["frame_rate"] / about["sample_rate"]:
                return
            if frame >= 0:
                yield is_speech
            frame += 1


def events(speech: Iterable[bool], about: dict) -> Iterator[tuple[str, float]]:
    """Bridge pauses under `min_silence`, drop speech under `min_speech`, and add `pad`."""
    rate, pad, pad_end = about["frame_rate"], about["pad"], about.get("pad_end", about["pad"])
    pause = max(about["min_silence"], pad + pad_end + 1e-9)  # padded segments must not overlap
    first, last, now, started = None, 0, 0, False
    for now, is_speech in enumerate(speech, 1):
        if is_speech:
            first, last = now - 1 if first is None else first, now
            if not started and (last - first) / rate >= about["min_speech"]:
                started = True
                yield "start", max(first / rate - pad, 0.0)
        elif first is not None and (now - last) / rate >= pause:
            if started:
                yield "end", last / rate + pad_end
            first, started = None, False
    if started:
        yield "end", min(last / rate + pad_end, now / rate)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # a chunk is too little work to share
    session = onnxruntime.InferenceSession(sys.argv[1], options, ["CPUExecutionProvider"])
    about = json.loads(session.get_modelmeta().custom_metadata_map["torchepd.json"])
    for kind, time in events(decisions(session, sys.stdin.buffer, about), about):
        print(f"{kind} {time:.3f}", flush=True)
