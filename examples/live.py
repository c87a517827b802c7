"""Events from a file, fed in 20 ms chunks as a microphone would: python live.py AUDIO"""

import sys

import soundfile

import torchepd

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with soundfile.SoundFile(sys.argv[1]) as audio:
        stream = torchepd.Stream(audio.samplerate, max_speech=15.0)
        for chunk in audio.blocks(audio.samplerate // 50, dtype="int16"):
            for event in stream.push(chunk.T):
                now = audio.tell() / audio.samplerate
                print(f"{event.kind} {event.time:.3f} (known at {now:.2f})")
    for event in stream.flush():
        print(f"{event.kind} {event.time:.3f} (known at the end)")
