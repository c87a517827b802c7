"""What a run holds, and what it leaves behind."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.archived import pack
from tests.batch.helpers import Loud, crash_workers_on, long_file, watched
from tests.helpers import traced_memory
from tests.recordings import folder_of, write
from torchepd.batch import detect_files
from torchepd.batch.plan import jobs
from torchepd.batch.plan.jobs import Outcome
from torchepd.batch.work import batching, transfers
from torchepd.batch.work.windows import Buffer, Decoded, Window, lay_out
from torchepd.inference import blocks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are threads elsewhere")


def test_a_thread_that_outlives_the_main_one_can_run_and_leave_a_run_unfinished(web):
    program = """
import sys, threading
from torchepd.batch import detect_files
from torchepd.batch.plan import jobs
jobs.TASK_FILES = 1
def late():
    global unfinished
    threading.main_thread().join()
    for source in sys.argv[1:]:
        found = detect_files(source, detector="energy", workers=2)
        print([result.error or len(result.segments) for result in found])
    next(unfinished := detect_files(sys.argv[1], detector="energy", workers=2))
threading.Thread(target=late).start()
"""
    sources = [
        folder_of(web.root / "clips", 3),
        f"{web.url}/clips".replace("127.0.0.1", "localhost"),
    ]
    done = subprocess.run(
        [sys.executable, "-c", program, *sources], capture_output=True, text=True, timeout=200
    )
    assert (done.stderr, done.returncode) == ("", 0)
    assert done.stdout.splitlines() == ["[2, 2, 2]"] * 2


@given(st.lists(st.integers(0, 40), max_size=12), st.integers(1, 3), st.integers(1, 16))
def test_windows_of_any_length_come_through_slots_of_any_size(lengths, count, size):
    rng, memory = np.random.default_rng(0), np.zeros((count, 4 * size), np.uint8)
    pcm = [rng.integers(-(2**15), 2**15, n, np.int16) for n in lengths]
    floats = [own.astype(np.float32) / 2**15 for own in pcm]
    sent = [Window(n, 0.0, None, [(pcm, floats)[n % 2][i]]) for i, n in enumerate(lengths)]
    near, far = multiprocessing.Pipe()
    with near, far, ThreadPoolExecutor(1) as worker:
        worker.submit(
            transfers.send_windows, [*sent, Decoded(Outcome())], memory, far.send, far.recv
        )
        *found, end = transfers.received_windows(
            memory, lambda x: Buffer(x.copy()), near.send, near.recv
        )
    assert end == Decoded(Outcome())
    for window, expected in zip(found, floats, strict=True):
        lay_out(window.samples(), arrived := np.empty(window.length, np.float32))
        np.testing.assert_array_equal(arrived, expected)


@pytest.mark.parametrize("task_files", [3, 100])
def test_a_file_that_kills_its_worker_fails_alone(tmp_path, monkeypatch, any_device, task_files):
    monkeypatch.setattr(jobs, "TASK_FILES", task_files)
    crash_workers_on("004.wav", monkeypatch)
    found = list(detect_files(folder_of(tmp_path, 8), detector=Loud(), device=any_device))
    assert [r.id for r in found if r.segments] == [f"00{i}" for i in range(8) if i != 4]
    assert "004.wav: its worker died" in found[4].error


def shared_memory(process):
    """The system's numbers for the shared memory that a process has mapped."""
    lines = Path(f"/proc/{process.pid}/maps").read_text().splitlines()
    return {tuple(line.split()[3:5]) for line in lines if line.split()[1] == "rw-s"}


@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_kill_leaves_no_process_and_no_shared_memory(tmp_path, simulated, small_tasks, how):
    def run():
        def stall(*_):
            (tmp_path / "busy").touch()
            time.sleep(0.2)

        with suppress(KeyboardInterrupt):
            list(
                detect_files(tmp_path, detector=watched(stall), device=simulated.device, workers=2)
            )

    folder_of(tmp_path, 12)
    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    while child.is_alive() and not (tmp_path / "busy").exists():
        time.sleep(0.01)
    owner = psutil.Process(child.pid)
    os.kill(child.pid, signal.SIGSTOP)
    workers, own = owner.children(), shared_memory(owner) - shared_memory(psutil.Process())
    named = {str(path.stat().st_ino) for path in Path("/dev/shm").iterdir()}
    os.kill(child.pid, getattr(signal, how)), os.kill(child.pid, signal.SIGCONT)
    child.join()
    assert len(workers) == len(own) == 2
    assert named.isdisjoint(number for _, number in own)  # so it goes with its last process
    for _ in range(3000):
        if not any(map(is_running, workers)):
            break
        time.sleep(0.01)
    assert not any(map(is_running, workers))


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_leaving_the_loop_ends_the_workers(tmp_path, any_device, small_tasks, small_batches):
    this = psutil.Process()
    children, memory = this.children(), shared_memory(this)
    found = detect_files(folder_of(tmp_path, 30), detector=Loud(), device=any_device, workers=2)
    with closing(found):
        next(found)
        assert len(this.children()) == len(children) + 2
    assert this.children() == children
    assert any_device.type == "cuda" or shared_memory(this) == memory


@pytest.mark.parametrize("kind", ["long", "many", "a.tar.gz", "a.parquet"])
def test_memory_is_flat_at_ten_times_the_size(
    tmp_path, simulated, small_tasks, small_batches, monkeypatch, kind
):
    def peaks(size):
        (folder := tmp_path / str(size)).mkdir()
        if kind == "long":
            long_file(folder / "a.wav", size * len(noise))
        elif kind == "many":
            for index in range(size):
                (folder / f"{index}.wav").hardlink_to(clip)
        else:
            files = ((f"{index}.wav", clip.read_bytes()) for index in range(size))
            pack(folder / kind, files, **{"compresslevel": 0} if kind.endswith("gz") else {})
        simulated.peak = 0
        with traced_memory() as memory:
            for result in detect_files(folder, detector=Loud(), device=simulated.device, workers=2):
                assert not result.error
        return memory.peak + simulated.peak

    monkeypatch.setattr(blocks, "BLOCK", 60_000)
    monkeypatch.setattr(batching, "POOLED_BATCHES", 1)
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, 50_000)
    clip = write(tmp_path / "clip.wav", noise)
    peaks(1)  # imports
    assert peaks(120) - peaks(12) < 0.3 * 108 * 4 * len(noise)
