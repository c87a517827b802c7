import importlib.util
import json

import numpy as np
import pytest

import torchepd
from benchmarks import compare, peers
from tests.labelled import noise_manifest, words_manifest
from tests.speech import scene
from torchepd.evaluation import Found, Trial, evaluate
from torchepd.evaluation.loop import run_detector
from torchepd.evaluation.trials import Noise, mix

TONE = np.pad(0.1 * np.sin(np.arange(8000, dtype=np.float32)), 8000)
TRIAL = Trial("tone", TONE, 8000, [(1.0, 2.0)])


@pytest.mark.parametrize("real", [False, True])
def test_the_snr_is_over_the_speech(real, tmp_path):
    noise = Noise.read(noise_manifest(tmp_path)) if real else Noise()
    added = mix(TRIAL, 7, noise).audio - TONE
    assert 20 * np.log10(TONE[8000:16000].std() / added.std()) == pytest.approx(7, abs=0.1)


def test_silence_moves_the_labels_with_the_audio():
    mixed = mix(TRIAL, None, Noise(), silence=1.0)
    [(start, end)] = mixed.segments
    assert 1.5 <= start <= 2 and 4 <= mixed.duration <= 5
    assert np.array_equal(mixed.audio[round(start * 8000) : round(end * 8000)], TONE[8000:16000])


def test_every_system_hears_the_same_seeded_audio():
    def heard(trials, seed):
        audio = []

        def spoil(samples, rate):
            audio.append(samples.copy())
            samples[:] = 0
            return []

        evaluate({"a": spoil, "b": spoil}, trials, snrs=[10], silence=0.3, seed=seed)
        return audio[-2:]

    first, second = heard([TRIAL], 0)
    assert np.array_equal(first, second)
    assert np.array_equal(first, heard([TRIAL._replace(id="other"), TRIAL], 0)[0])
    assert not np.array_equal(first, heard([TRIAL], 1)[0])


def test_a_function_may_return_segments_or_probabilities_too():
    systems = {
        "late": lambda audio, rate: [(1.5, 2.0)],
        "sure": lambda audio, rate: Found([(1.0, 2.0)], np.array([0.1, 0.9, 0.2]), 1.0),
    }
    late, sure = (result.scores.summary() for result in evaluate(systems, [TRIAL]))
    assert (late["recall"], late["precision"]) == (0.5, 1.0) and np.isnan(late["auc"])
    assert sure["f1"] == sure["auc"] == 1.0
    with pytest.raises(ValueError, match="backwards on tone"):
        evaluate({"backwards": lambda audio, rate: [(2, 1)]}, [TRIAL])


def test_a_detector_is_scored_on_what_detect_gives():
    audio, detector = scene(0, 22050)[0], torchepd.load("energy")
    wanted = [segment[:2] for segment in torchepd.detect(audio, 22050, detector=detector)]
    assert len(wanted) >= 3 and run_detector(detector, audio, 22050).segments == wanted


def test_empty_audio_counts_for_nothing():
    empty = Trial("empty", np.zeros(0, np.float32), 8000, [])
    [result] = evaluate({"energy": "energy"}, [empty], snrs=[10])
    assert (result.scores.recordings, result.scores.summary()["seconds"]) == (1, 0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in peers.PEERS if name != "librosa"])
def test_each_peer_that_is_installed_finds_speech(name):
    if not (systems := compare.installed([name])):
        pytest.skip(f"{name} is not installed")
    audio, spans = scene(0, 8000, 40, ("sentence",))
    [result] = evaluate(systems, [Trial("scene", audio, 8000, spans)])
    assert result.scores.summary()["p_a"] > 0.7


def test_compare_skips_a_peer_that_is_missing(tmp_path, capsys, monkeypatch):
    absent = peers.Peer(lambda: importlib.import_module("no_such_vad"), "no-such-vad")
    monkeypatch.setitem(peers.PEERS, "ten", absent)
    words = [str(words_manifest(tmp_path)), "--detector", "energy", "--peers", "ten"]
    compare.main([*words, "--json"])
    out, err = capsys.readouterr()
    [row] = json.loads(out)["results"]
    assert row["name"] == "torchepd energy" and row["f1"] > 0.8 and "skipping ten" in err
    compare.main(words)
    assert f" {100 * row['f1']:.1f} |" in capsys.readouterr().out
