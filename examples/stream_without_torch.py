"""Starts and ends of speech in live 16-bit mono PCM, with onnxruntime and NumPy alone.

torchepd export hybrid-live --streaming --segments -o step.onnx --sample-rate 16000
arecord -q -t raw -f S16_LE -r 16000 | python stream_without_torch.py step.onnx
"""

import json
import sys

import numpy as np
import onnxruntime

if len(sys.argv) != 2:
    sys.exit(__doc__)
options = onnxruntime.SessionOptions()
options.intra_op_num_threads = 1  # a chunk is too little work to share
session = onnxruntime.InferenceSession(sys.argv[1], options)
rate = json.loads(session.get_modelmeta().custom_metadata_map["torchepd.json"])["sample_rate"]
sizes = {given.name: given.shape[-1] for given in session.get_inputs()}
state = np.zeros((1, sizes["state"]), np.float32)
# A short chunk ends the stream. Once its last event has come, the state is zeros again.
while (data := sys.stdin.buffer.read(2 * sizes["chunk"])) or state.any():
    chunk = np.frombuffer(data.ljust(2 * sizes["chunk"], b"\0"), "<i2") / np.float32(32768)
    inputs = {"chunk": chunk[None], "lengths": [len(data) // 2], "state": state}
    events, state = session.run(["events", "next_state"], inputs)
    for _row, is_start, sample in events:
        print(f"{'start' if is_start else 'end'} {sample / rate:.3f}", flush=True)
