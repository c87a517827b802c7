"""The path to a GPU, on the simulated device and on CUDA where there is one."""

import os
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import torchepd
from tests import recordings
from tests.batch.helpers import Loud, long_file, watched
from tests.io.media import sample
from tests.recordings import folder_of, rows, speech, write
from torchepd.batch import detect_files
from torchepd.batch.plan import jobs
from torchepd.batch.work import batching, pipeline
from torchepd.batch.work.windows import Window
from torchepd.inference import blocks, devices


def labels(inputs, device, detector=None, **options):
    found = detect_files(inputs, detector=detector or Loud(), device=device, **options)
    return [(r.id, r.duration, r.error, [s[:2] for s in r.segments]) for r in found]


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 60_000)


@pytest.fixture
def mixture(tmp_path, small_tasks, small_batches, short_blocks):
    folder_of(tmp_path, 26)
    for index in range(3):
        long_file(tmp_path / f"0{index}1-long.wav", 130_000 * 2**index + 77, 999 * index)
    write(tmp_path / "005-two.wav", np.stack([np.tile(speech(), 3), np.tile(speech(), 3)[::-1]]))
    write(tmp_path / "006-nan.wav", np.append(speech(), np.nan), subtype="FLOAT")
    write(tmp_path / "007-nan.wav", np.append(np.nan, np.tile(speech(), 3)), subtype="FLOAT")
    write(tmp_path / "008-none.wav", np.zeros(0))
    (tmp_path / "009-text.wav").write_text("no audio")
    return tmp_path


def test_any_device_gives_the_labels_of_whole_files(mixture, any_device):
    found = labels(mixture, any_device, workers=2, channel="each")
    assert found == labels(mixture, "cpu", Loud(context=-1), workers=0, channel="each")
    assert [name for name, _, error, _ in found if error] == ["006-nan", "007-nan", "009-text"]
    assert sum(bool(spans) for *_, spans in found) == 31


def test_batches_are_the_same_for_any_number_of_workers(mixture, simulated):
    def batches(workers):
        seen = []
        detector = watched(lambda x, n: seen.append(str([x.shape, n is None or n.tolist()])))
        labels(mixture, simulated.device, detector, workers=workers)
        return sorted(seen)

    assert batches(0) == batches(3)


def test_other_processes_decode_and_this_one_judges(tmp_path, simulated, monkeypatch, small_tasks):
    real, judges = pipeline.AudioFile, set()

    def noting(path, track):
        (tmp_path / f"{os.getpid()}.pid").touch()
        return real(path, track)

    monkeypatch.setattr(pipeline, "AudioFile", noting)
    detector = watched(lambda *_: judges.add(os.getpid()))
    labels(folder_of(tmp_path, 12), simulated.device, detector, workers=2)
    decoders = {int(path.stem) for path in tmp_path.glob("*.pid")}
    assert judges == {os.getpid()} and len(decoders - judges) == len(decoders) == 2


@pytest.mark.parametrize("kind", ["clips", "long"])
def test_batches_are_full(tmp_path, simulated, monkeypatch, small_batches, kind):
    monkeypatch.setattr(jobs, "TASK_FILES", 16)
    monkeypatch.setattr(blocks, "BLOCK", 2**15)
    sizes = np.random.default_rng(0).integers(2000, 14000, 260) if kind == "clips" else [2**21]
    for index, size in enumerate(sizes):
        long_file(tmp_path / f"{index}.wav", size)
    seen = []
    detector = watched(lambda x, lengths: seen.append((x.numel(), int(lengths.sum()))))
    labels(tmp_path, simulated.device, detector, workers=2)
    padded, real = np.array(seen).T / batching.GPU_BATCH
    assert padded.max() <= 1 and real.mean() > 0.7


def test_a_batch_is_launched_before_the_last_one_is_read(simulated, small_batches):
    waits = []
    owner = batching.Batcher(watched(lambda *_: waits.append(simulated.waits)).to(simulated.device))
    owner([Window(2**18, 1.0, None, [np.resize(speech(), 2**18)]) for _ in range(3)])
    assert waits[0] == waits[1] < waits[2]


def test_long_files_take_turns_on_the_device(tmp_path, simulated, small_batches, short_blocks):
    def linger(*_):
        inside.append(None)
        time.sleep(0.005)
        crowds.append(len(inside))
        inside.pop()

    inside, crowds = [], []
    for index in range(4):
        long_file(tmp_path / f"{index}.wav", 2**20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jobs, "TASK_FILES", 1)
        labels(tmp_path, simulated.device, watched(linger), workers=4)
    assert len(crowds) > 16 and max(crowds) == 1


@pytest.mark.parametrize("memory", [3e6, 4e5])
def test_short_memory_changes_no_label(tmp_path, simulated, small_tasks, monkeypatch, memory):
    monkeypatch.setattr(batching, "_PROBE_SECONDS", 1)
    monkeypatch.setattr(blocks, "BLOCK", 400_000)
    folder_of(tmp_path, 4), long_file(tmp_path / "long.wav", 600_000)
    simulated.memory = memory
    assert labels(tmp_path, simulated.device, workers=2) == labels(tmp_path, "cpu", workers=0)


def test_the_budget_grows_back_and_failed_attempts_hold_nothing(simulated, small_batches):
    def clips():
        owner(batch := [Window(2**15, 1.0, None, [speech()[: 2**15]]) for _ in range(16)])
        return all(isinstance(window.result, list) for window in batch)

    in_use = []
    detector = watched(lambda x, _: in_use.append(simulated.used - 4 * x.numel()))
    owner = batching.Batcher(detector.to(simulated.device))
    simulated.memory = 1.5e6
    assert clips() and owner.budget < batching.GPU_BATCH and max(in_use) < 20_000
    simulated.memory = float("inf")
    assert all(clips() for _ in range(5)) and owner.budget == batching.GPU_BATCH


def test_a_file_too_long_for_the_device_fails_alone(tmp_path, simulated):
    folder_of(tmp_path, 2), long_file(tmp_path / "000-long.wav", 2**20)
    simulated.memory = 5e6
    first, *others = labels(tmp_path, simulated.device, Loud(context=-1))
    assert "000-long.wav: too long for the free memory" in first[2]
    assert all(spans for *_, spans in others)


def test_a_broken_device_stops_the_run_and_blames_no_file(
    tmp_path, simulated, small_tasks, small_batches, monkeypatch, capsys
):
    monkeypatch.setattr(batching, "POOLED_BATCHES", 1)
    clips, output = folder_of(tmp_path / "clips", 12), tmp_path / "out.jsonl"
    words = ["detect", clips, "-o", output, "--device", simulated.device, "--resume", "-q"]
    assert recordings.torchepd(*words) == 0
    whole, operators = output.read_text(), simulated.operators
    for share in (0, 0.7):
        output.unlink()
        simulated.breaks_after = simulated.operators + share * operators
        assert recordings.torchepd(*words) == 1 and not output.exists()
        (message,) = capsys.readouterr().err.splitlines()
        assert f"device {simulated.device} failed: simulated error" in message
        simulated.breaks_after = float("inf")
        assert recordings.torchepd(*words) == 0 and output.read_text() == whole
    assert len(rows(whole)) == 12


def test_a_device_that_gives_only_nan_is_broken(tmp_path, simulated):
    detector = Loud()
    detector.register_forward_hook(lambda _, __, found: found._replace(probs=found.probs * np.nan))
    with pytest.raises(OSError, match="failed: it turns sound audio into NaN"):
        labels(folder_of(tmp_path, 2), simulated.device, detector)


def test_the_default_detector_agrees_with_the_cpu(tmp_path, any_device):
    for index in range(3):
        write(tmp_path / f"{index}.wav", sample()[4000 * index :])
    found = list(detect_files(tmp_path, device=any_device))
    assert [len(result.segments) for result in found] == [3, 3, 3]
    for result in found:
        alone = torchepd.detect(result.audio_filepath)
        np.testing.assert_allclose(result.segments, alone, atol=0.011)


def test_every_thread_selects_the_device_before_it_uses_it(
    tmp_path, simulated, small_tasks, small_batches, monkeypatch
):
    @contextmanager
    def select(device):
        selecting.append(threading.get_ident())
        yield
        selecting.remove(threading.get_ident())

    def launch():
        if threading.current_thread() is not threading.main_thread():
            selected.append(threading.get_ident() in selecting)

    selecting, selected = [], []
    monkeypatch.setattr(torch.get_device_module(simulated.device), "device", select, raising=False)
    monkeypatch.setattr(simulated, "launch", launch)
    labels(folder_of(tmp_path, 6), simulated.device, workers=2)
    assert selected and all(selected)


@pytest.mark.parametrize(("free", "budget"), [(80e9, 2**24), (8e9, 2**21), (1e6, 2**18)])
def test_a_detector_that_states_its_needs_gets_batches_that_fit(
    simulated, monkeypatch, free, budget
):
    module, detector = torch.get_device_module(simulated.device), Loud().to(simulated.device)
    answers = {
        "mem_get_info": (free / 2, 80e9),
        "memory_reserved": free,
        "memory_allocated": free / 2,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(module, name, lambda device, answer=answer: answer, raising=False)
    assert batching.Batcher(detector).budget == 2**24
    detector.bytes_per_sample = 1000
    assert batching.Batcher(detector).budget == budget


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "max 100000"}, 1),
        ("0::/a", {"a/cpu.max": "9900000 100000"}, 64),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "400000"}, 4),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1"}, 64),
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has such quotas")
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, groups, files, cores):
    for name, text in (files | {"own": groups, "cpu/cpu.cfs_period_us": "100000"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(devices, "_CGROUPS", tmp_path)
    monkeypatch.setattr(devices, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64))
    assert devices.usable_cores() == cores


@pytest.mark.parametrize("own_segments", [False, True])
def test_a_device_without_streams_is_used_only_in_turn(simulated, own_segments):
    class Own(Loud):
        def segments(self, waveforms, lengths=None):
            return super().segments(waveforms, lengths).cpu()

    batcher = batching.Batcher((Own if own_segments else Loud)().to(simulated.device))
    windows, in_turn = [Window(n, n / 16000, None, [speech()[:n]]) for n in (40_000, 900)], set()
    simulated.launch = lambda: in_turn.add(batcher._turn.locked())
    batcher(windows)
    assert in_turn == {True} and len(windows[0].result) > 0


def test_auto_takes_a_gpu_only_if_it_computes(tmp_path, monkeypatch):
    def ones(*shape, device=None, **options):
        if device == "cuda" and is_old:
            raise torch.AcceleratorError("CUDA error: no kernel image is available\nAdvice")
        return real(*shape, **options)

    real, is_old = torch.ones, False
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", ones)
    assert devices.choose_device("auto").type == "cuda"
    is_old, path = True, write(tmp_path / "a.wav")
    with pytest.warns(RuntimeWarning, match="no kernel image is available; using the CPU"):
        assert labels(path, "auto") == labels(path, "cpu")
