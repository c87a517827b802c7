import json

import numpy as np
import pytest
import torch

import torchepd
from tests import recordings
from tests.batch.helpers import Loud
from tests.recordings import folder_of, speech, write
from torchepd.batch import detect_files
from torchepd.batch.work import workers
from torchepd.inference import blocks


def spans(segments):
    return [segment[:2] for segment in segments]


def ids(*inputs, **options):
    return [r.id for r in detect_files(inputs, detector="energy", **options) if not r.error]


def test_batches_agree_with_single_files(tmp_path, device):
    folder_of(tmp_path, 5)
    write(tmp_path / "other rate.flac", rate=44100)
    write(tmp_path / "long.wav", np.resize(speech(), blocks.BLOCK + 200_000))
    write(tmp_path / "no samples.wav", np.zeros(0))
    results = list(detect_files(tmp_path, device=device, pad=0.1))
    assert [r.audio_filepath for r in results] == sorted(tmp_path.iterdir())
    detector = torchepd.load().to(device)
    for result in results:
        alone = torchepd.detect(result.audio_filepath, detector=detector, pad=0.1)
        assert result.error is None and spans(result.segments) == spans(alone)
        assert bool(alone) == (result.id != "no samples")


def test_processes_and_threads_change_nothing(tmp_path, small_tasks, monkeypatch):
    expected = list(detect_files(folder_of(tmp_path, 10), workers=0))
    assert list(detect_files(tmp_path, workers=2)) == expected
    monkeypatch.setattr(workers, "CAN_FORK", False)
    assert list(detect_files(tmp_path, workers=2)) == expected


def test_bad_files_are_named_and_spoil_nothing(tmp_path):
    expected = list(detect_files(folder_of(tmp_path, 3), detector="energy"))
    write(tmp_path / "nan.wav", np.append(speech(), np.nan), subtype="FLOAT")
    (tmp_path / "text.mp3").write_text("no audio")
    (tmp_path / "z.wav").symlink_to("nowhere")
    results = list(detect_files(tmp_path, detector="energy"))
    assert [spans(r.segments) for r in results[:3]] == [spans(r.segments) for r in expected]
    causes = ["nan.wav: audio holds NaN", "text.mp3: not readable", "z.wav: no such file"]
    assert all(cause in r.error for cause, r in zip(causes, results[3:], strict=True))


def test_batches_and_blocks_shrink_when_memory_runs_out(tmp_path):
    folder_of(tmp_path, 30)
    write(tmp_path / "long.wav", np.resize(speech(), blocks.BLOCK + 1))
    detector, refused = torchepd.load(), []

    def small_device(module, arguments):
        if arguments[0].numel() > 900_000:
            refused.append(len(arguments[0]))
            raise torch.OutOfMemoryError("CUDA out of memory")

    inputs = [sorted(tmp_path.glob("0*")), [tmp_path / "long.wav"]]
    expected = [[spans(r.segments) for r in detect_files(files)] for files in inputs]
    detector.register_forward_pre_hook(small_device)
    found = [[spans(r.segments) for r in detect_files(f, detector=detector)] for f in inputs]
    assert found == expected and max(refused) > 1 and min(refused) == 1


def test_channels_mixed_picked_or_each(tmp_path):
    voice = speech()
    path = write(tmp_path / "a.wav", np.stack([0 * voice, voice, -voice]))
    (mixed,) = detect_files(path, detector="energy")
    each = list(detect_files(path, detector="energy", channel="each"))
    assert [(r.id, r.channel) for r in each] == [("a-ch0", 0), ("a-ch1", 1), ("a-ch2", 2)]
    assert [len(r.segments) for r in (mixed, *each)] == [2, 0, 2, 2]
    assert next(detect_files(path, detector="energy", channel=0)).segments == []
    assert "no channel 3" in next(detect_files(path, detector="energy", channel=3)).error


def test_ids_are_short_until_names_repeat(tmp_path):
    for name in ("x/a.wav", "x/a.flac", "x/b.WAV", "y/b.wav", "y/deep/c [1].wav", "y/.hidden.wav"):
        write(tmp_path / name, speech()[:900])
    (tmp_path / "y/loop").symlink_to(tmp_path / "y")
    (tmp_path / "y/notes.txt").write_text("not audio")
    assert ids(tmp_path / "y") == ["b", "deep/c [1]"]
    assert ids(tmp_path / "y/deep/c [1].wav") == ["c [1]"]
    assert ids(tmp_path / "x", tmp_path / "y") == [
        "x/a.flac",
        "x/a.wav",
        "x/b",
        "y/b",
        "deep/c [1]",
    ]
    assert ids(tmp_path / "*/b.*", tmp_path / "x/b.WAV") == ["x/b", "y/b"]


def test_manifests_go_on_past_bad_rows_and_run_no_command(tmp_path):
    folder_of(tmp_path, 2)
    (tmp_path / "wav.scp").write_text(f"one 000.wav\ntwo touch {tmp_path}/ran |\none 001.wav\n")
    (tmp_path / "m.jsonl").write_text("{broken\n" + json.dumps({"id": 7, "path": "000.wav"}))
    results = list(detect_files([tmp_path / "wav.scp", tmp_path / "m.jsonl"], detector="energy"))
    assert [r.id for r in results if not r.error] == ["one", "one-2", "7"]
    first, second = (r.error for r in results if r.error)
    assert "wav.scp, line 2" in first and "m.jsonl, line 1" in second
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "option",
    [
        {"threshold": 2},
        {"channel": "left"},
        {"device": "abacus"},
        {"track": -1},
        {"clock": "wall"},
        {"max_chunk": 0},
        {"gpus": 1},
    ],
)
def test_wrong_options_raise_at_once(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        detect_files([], detector="energy", **option)


def call(path, repeats=1, leak=0.1):
    """Two talkers in turn, each heard by the other's microphone too."""
    first, second = np.pad(speech(0), [0, len(speech(1))]), np.pad(speech(1), [len(speech(0)), 0])
    channels = [first + leak * np.roll(second, 40), second + leak * np.roll(first, 40)]
    return write(path, np.tile(channels, repeats))


@pytest.mark.parametrize("repeats", [1, 3])
def test_talkers_keeps_each_channels_own_speech(tmp_path, monkeypatch, any_device, repeats):
    def found(path, channel):
        options = {"detector": Loud(), "device": any_device, "workers": 2, "threshold": 0.3}
        results = detect_files([path, tmp_path / "none.wav"], channel=channel, **options)
        return {(r.id, r.channel, r.error): spans(r.segments) for r in results}

    monkeypatch.setattr(blocks, "BLOCK", 300_000)
    write(tmp_path / "none.wav", np.zeros((2, 0)))
    clean = call(tmp_path / "clean/a.wav", repeats, leak=0)
    own, leaking = found(clean, "each"), call(tmp_path / "a.wav", repeats)
    assert found(clean, "talkers") == own
    assert [len(row) for row in found(leaking, "each").values()][:2] == [4 * repeats] * 2
    for key, row in found(leaking, "talkers").items():
        np.testing.assert_allclose(row, own[key], atol=0.1)


def test_rttm_names_the_channel_as_the_talker(tmp_path):
    from pyannote.database.util import load_rttm

    words = ["detect", call(tmp_path / "a.wav"), "--channel", "talkers", "--resume", "-o"]
    for output in ("a.rttm", "a.rttm", "a.jsonl", "a.jsonl"):
        assert recordings.torchepd(*words, tmp_path / output) == 0
    turns = load_rttm(tmp_path / "a.rttm")["a"].itertracks(yield_label=True)
    change = len(speech(0)) / 16000
    assert {(talker, turn.middle < change) for turn, _, talker in turns} == {("ch0", 1), ("ch1", 0)}
