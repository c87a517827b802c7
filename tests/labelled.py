"""Small labelled manifests of synthetic speech."""

import json

import numpy as np
import soundfile

from tests.speech import scene


def write_manifest(path, rows):
    path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    return path


def words_manifest(folder, names=("six", "hello", "seven"), rate=16000, snr=30):
    rows = []
    for seed, name in enumerate(names):
        audio, spans = scene(seed, rate, snr, (name,))
        soundfile.write(folder / f"{name}.wav", audio, rate)
        rows.append({"id": name, "audio_filepath": f"{name}.wav", "segments": spans})
    return write_manifest(folder / "words.jsonl", rows)


def noise_manifest(folder, kinds=("hum",)):
    hiss = np.random.default_rng(0).normal(0, 0.01, 8000)
    soundfile.write(folder / "hum.wav", np.convolve(hiss, np.ones(8)), 8000)
    rows = [{"id": kind, "audio_filepath": "hum.wav", "kind": kind} for kind in kinds]
    return write_manifest(folder / "noise.jsonl", rows)
