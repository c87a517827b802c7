"""Words and their times, a chunk at a time: python transcribe.py FILE [LONGEST_CHUNK_SECONDS]

The recogniser is PocketSphinx (pip install pocketsphinx), which comes with a model of English.
Any other that gives word times fits into `recognise`.
"""

import sys

import soundfile
import torch
from pocketsphinx import Decoder
from torchaudio.functional import resample

import torchepd
from torchepd.transforms import RemoveSilence

RATE = 16000


def recognise(decoder: Decoder, waveform: torch.Tensor) -> list[tuple[str, float, float]]:
    """Each word with its start and end, in seconds of `waveform`."""
    decoder.start_utt()
    decoder.process_raw((waveform.clamp(-1, 1) * 32767).short().numpy().tobytes(), full_utt=True)
    decoder.end_utt()
    return [
        (part.word.partition("(")[0], part.start_frame / 100, (part.end_frame + 1) / 100)
        for part in decoder.seg() or []
        if not part.word.startswith(("<", "["))  # its marks for silence and noise
    ]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    samples, rate = soundfile.read(sys.argv[1], dtype="float32", always_2d=True)
    audio = resample(torch.from_numpy(samples).mean(1), rate, RATE)
    longest = float(sys.argv[2]) if len(sys.argv) > 2 else 30.0
    decoder = Decoder(samprate=RATE, loglevel="ERROR")
    remove = RemoveSilence(RATE, no_speech="keep", pad=0.15)

    for chunk in torchepd.detect(audio, RATE, max_chunk=longest, pad=0.15):
        # The recogniser is spared the pauses inside the chunk too; `spans` says what was kept.
        speech, spans = remove.with_spans(
            audio[round(chunk.start * RATE) : round(chunk.end * RATE)]
        )
        for word, start, end in recognise(decoder, speech):
            start = chunk.start + remove.original_times(torch.tensor(start), spans)
            end = chunk.start + remove.original_times(torch.tensor(end), spans, end=True)
            print(f"{start:.2f}\t{end:.2f}\t{word}")
