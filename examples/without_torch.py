"""Speech segments with onnxruntime and soundfile alone.

torchepd export hybrid --segments -o hybrid.onnx
python without_torch.py hybrid.onnx AUDIO
"""

import json
import sys

import onnxruntime
import soundfile

if len(sys.argv) != 3:
    sys.exit(__doc__)
session = onnxruntime.InferenceSession(sys.argv[1])
audio, rate = soundfile.read(sys.argv[2], dtype="float32", always_2d=True)
if rate != json.loads(session.get_modelmeta().custom_metadata_map["torchepd.json"])["sample_rate"]:
    sys.exit(f"{sys.argv[2]} is at {rate} Hz: export with --sample-rate {rate}")
[segments] = session.run(["segments"], {"waveforms": audio.mean(1)[None], "lengths": [len(audio)]})
for _row, start, end in segments:
    print(f"{start / rate:.3f} {end / rate:.3f}")
