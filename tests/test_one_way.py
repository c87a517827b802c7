"""Every caller takes the same way from a recording to its segments."""

import numpy as np
import pytest
import torch
from torch import nn

import torchepd
from tests.batch.helpers import Loud
from tests.recordings import speech, write
from torchepd.batch import detect_files
from torchepd.detectors import AS_PUBLISHED, NAMED
from torchepd.evaluation.loop import run_detector
from torchepd.inference import blocks
from torchepd.inference.at_rate import AtRate
from torchepd.inference.pieces import resampled
from torchepd.inference.scripting import script
from torchepd.transforms import MFCC, RemoveSilence, Trim, WaveletDenoise

CONSTANT = np.full(24000, 0.25, "f4")


@pytest.mark.parametrize("name", [name for name in NAMED if name.endswith(AS_PUBLISHED)])
def test_constant_audio_at_another_rate_is_no_speech(name, tmp_path):
    detector = torchepd.load(name)
    rate = 16000 if detector.sample_rate == 8000 else 8000
    path = write(tmp_path / "a.wav", CONSTANT, rate)
    assert torchepd.detect(CONSTANT, rate, detector=detector) == []
    assert torchepd.detect(path, detector=detector) == []
    assert next(detect_files(path, detector=detector, workers=0)).segments == []
    assert run_detector(detector, CONSTANT, rate).segments == []
    assert len(AtRate(detector, rate).segments(torch.from_numpy(CONSTANT)[None])) == 0


def test_a_constant_row_stays_so_over_pieces_and_beside_one_that_varies():
    rows = torch.stack([torch.full([9000], 0.25), torch.linspace(0, 1, 9000)])
    steady, rising = torch.cat(list(resampled(rows.split(2000, 1), 8000, 16000)), 1)
    assert steady.unique().tolist() == [0.25]
    torch.testing.assert_close(rising, torch.cat(list(resampled([rows[1:]], 8000, 16000)), 1)[0])


def test_segments_runs_the_forward_hooks():
    detector, audio = Loud(), torch.from_numpy(speech())[None]
    assert len(detector.segments(audio))
    detector.register_forward_hook(lambda _, __, found: found._replace(speech=found.probs > 2))
    assert len(detector.segments(audio)) == len(Trim(detector=detector)(audio[0])) == 0


class Last(Loud):
    def segments(self, waveforms, lengths=None, *options, **named):
        found = super().segments(waveforms, lengths, *options, **named)
        return found[torch.cat([found[1:, 0] != found[:-1, 0], torch.tensor([True])])]


@pytest.mark.parametrize("block", [blocks.BLOCK, 16000])
def test_the_segments_of_a_subclass_count_everywhere(tmp_path, monkeypatch, block):
    monkeypatch.setattr(blocks, "BLOCK", block)
    paths = [write(tmp_path / f"{seed}.wav", speech(seed)) for seed in (0, 1)]
    results = detect_files(paths, detector=Last(), pad=0.1, workers=0)
    for path, result in zip(paths, results, strict=True):
        *others, last = torchepd.detect(path, detector=Loud(), pad=0.1)
        assert others and torchepd.detect(path, detector=Last(), pad=0.1) == [last]
        np.testing.assert_allclose(result.segments, [last], atol=1e-6)
    with pytest.raises(ValueError, match="talkers"):
        detect_files(paths, detector=Last(), channel="talkers")


def test_a_files_probabilities_are_the_detectors_own(tmp_path):
    path = write(tmp_path / "a.wav", speech(), subtype="FLOAT")
    times, probs = torchepd.probabilities(path, detector=Loud())
    np.testing.assert_allclose(probs, Loud()(torch.from_numpy(speech())[None]).probs[0], atol=1e-6)
    np.testing.assert_allclose(times, np.arange(len(probs)) / 100)
    assert [len(x) for x in torchepd.probabilities(np.zeros(0), 8000, detector=Loud())] == [0, 0]


def test_progress_rises_to_the_length_and_can_end_the_call(tmp_path):
    def cancel(done, total):
        raise InterruptedError("enough")

    path = write(tmp_path / "a.wav", np.resize(speech(0, 8000), 300 * 8000), 8000)
    for function in (torchepd.detect, torchepd.probabilities):
        calls = []
        function(path, detector=Loud(), progress=lambda *x, calls=calls: calls.append(x))
        done, totals = zip(*calls, strict=True)
        assert 0 < done[0] < done[1] < done[2] == 300 and totals == (300, 300, 300)
    with pytest.raises(InterruptedError, match=r"^enough"):
        torchepd.detect(path, detector=Loud(), progress=cancel)


def test_numpy_integers_name_a_track_and_a_channel(tmp_path):
    path, zero = write(tmp_path / "a.wav"), np.int64(0)
    [result] = detect_files(path, detector=Loud(), track=zero, channel=zero, workers=zero)
    assert len(result.segments) == len(torchepd.detect(path, detector=Loud(), track=zero)) > 0
    assert type(result.channel) is int


def test_unsigned_rows_are_padded_with_silence():
    pcm = (torch.from_numpy(speech()) * 127 + 128).round().to(torch.uint8)
    lengths = torch.tensor([len(pcm), len(pcm) // 2])
    rows, (_, short) = Trim(detector=Loud()).batched(pcm.repeat(2, 1), lengths)
    assert rows[1, short:].unique().tolist() == [128]


@pytest.mark.parametrize("make", [Trim, RemoveSilence, MFCC, WaveletDenoise, Loud])
def test_an_array_is_refused_in_plain_words(make):
    module = make()
    for call in (module, getattr(module, "batched", None) or module.segments):
        with pytest.raises(TypeError, match="must be a tensor, not ndarray"):
            call(speech()[None])


@pytest.mark.parametrize("prepare", [lambda x: x, script], ids=["eager", "scripted"])
def test_initialising_a_model_spares_the_detector_in_it(prepare):
    def initialise(module):
        if hasattr(module, "weight"):
            nn.init.zeros_(module.weight)

    model = nn.Sequential(prepare(Trim()), nn.Linear(2, 2))
    before = {name: x.clone() for name, x in model[0].state_dict().items()}
    assert model.apply(initialise) is model and not model[1].weight.any()
    torch.testing.assert_close(model[0].state_dict(), before)
