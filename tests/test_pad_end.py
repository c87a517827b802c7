"""A padding of its own at the end, wherever `pad` is taken."""

import json

import numpy as np
import pytest
import soundfile
import torch

import torchepd
from tests.speech import scene
from torchepd import checkpoints
from torchepd.batch import detect_files
from torchepd.batch.plan.options import Options
from torchepd.batch.results.journal import fingerprints
from torchepd.cli import main
from torchepd.detectors.energy import Energy
from torchepd.inference.configure import configured
from torchepd.transforms import RemoveSilence, Trim

RATE = 16000
AUDIO = torch.from_numpy(scene(0, names=("hello",))[0])


def edges(detector="energy", **options):
    return np.array([s[:2] for s in torchepd.detect(AUDIO, RATE, detector=detector, **options)])


def assert_padded(seconds, before, after):
    assert len(seconds) == 1
    np.testing.assert_allclose(seconds, edges(pad=0.0) + np.array([-before, after]), atol=1e-4)


def test_detect_and_the_transforms():
    assert_padded(edges(pad=0.1, pad_end=0.25), 0.1, 0.25)
    assert_padded(edges(pad_end=0), 0.03, 0.0)
    for cutter in (Trim, RemoveSilence):
        spans = cutter(detector="energy", pad=0.1, pad_end=0.25).with_spans(AUDIO)[1]
        assert_padded(spans / RATE, 0.1, 0.25)


def test_a_checkpoint_keeps_it_and_a_callers_pad_alone_is_for_both_ends(tmp_path):
    checkpoints.save(configured("energy", pad_end=0.25), path := tmp_path / "own.safetensors")
    assert_padded(edges(path), 0.03, 0.25)
    assert_padded(edges(path, pad=0.1), 0.1, 0.1)
    assert_padded(edges(configured(path, pad=0.1)), 0.1, 0.1)


@torch.jit.optimized_execution(False)
def test_an_export(tmp_path):
    assert main(["export", "energy", "-o", str(tmp_path / "a.pt"), "--pad-end", "0.25"]) == 0
    notes = {"torchepd.json": ""}
    segments = torch.jit.load(tmp_path / "a.pt", _extra_files=notes).segments
    assert json.loads(notes["torchepd.json"])["pad_end"] == 0.25
    assert_padded(segments(AUDIO[None])[:, 1:] / RATE, 0.03, 0.25)
    assert_padded(segments(AUDIO[None], None, None, None, None, 0.1, 9.0)[:, 1:] / RATE, 0.1, 0.1)
    assert_padded(segments(AUDIO[None], pad_end=0.0)[:, 1:] / RATE, 0.03, 0.0)


def test_a_subclass_from_before_it_still_trims():
    class Wide(Energy):
        def segments(self, waveforms, lengths, threshold, min_speech, min_silence, pad, max_speech):
            return super().segments(waveforms, lengths, pad=0.2)

    assert_padded(Trim(detector=Wide()).with_spans(AUDIO)[1] / RATE, 0.2, 0.2)


def test_files_and_resuming(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", AUDIO, RATE, "FLOAT")
    [result] = detect_files(path, detector="energy", pad_end=0.25, workers=0)
    assert_padded([segment[:2] for segment in result.segments], 0.03, 0.25)
    words = ["detect", str(path), "--detector", "energy", "--workers", "0", "--pad-end", "0.25"]
    assert main([*words, "-o", str(tmp_path / "out.jsonl")]) == 0
    assert_padded(json.loads((tmp_path / "out.jsonl").read_text())["segments"], 0.03, 0.25)
    marks = [fingerprints(configured("energy", pad_end=x), Options()) for x in (None, 0.25, 0.5)]
    assert len({mark[2] for mark in marks}) == 3


def test_a_wrong_value_is_named():
    for call in (edges, Trim, torchepd.Stream):
        with pytest.raises(ValueError, match="pad_end"):
            call(pad_end=-1)
