"""What a server does with torchepd: threads, forks, freezing and `torch.compile`."""

import inspect
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import soundfile
import torch

import torchepd
from tests.helpers import ROOT, python
from torchepd import checkpoints
from torchepd.detectors.base import Detector
from torchepd.detectors.dnhmm import DNHMM
from torchepd.transforms import Trim

SAMPLE = ROOT / "examples" / "sample.wav"

FORKING = """
import multiprocessing, os, signal, sys, torch, torchepd
os.register_at_fork(after_in_child=lambda: signal.alarm(100))  # a hung child must not stay

def found(row):
    torch.ones(10**6).sum()  # in parallel, whichever kernels there are
    return {"edges": [list(s) for s in torchepd.detect(row["path"], detector=detector)]}

torch.set_num_threads(2)
detector, rows = torchepd.load(), [{"path": sys.argv[1]}] * 2
expected = [found(row) for row in rows]
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(found, rows).get(90) == expected
assert torch.get_num_threads() == 2 and found(rows[0]) == expected[0]
if sys.argv[2:]:
    import datasets
    mapped = datasets.Dataset.from_list(rows).map(found, num_proc=2, remove_columns="path")
    assert list(mapped) == expected
"""

WITHOUT_SOURCE = """
import inspect, sys, threading, soundfile, torch, torchepd
from concurrent.futures import ThreadPoolExecutor

def refuse(*args, **kwargs):
    raise OSError("could not get source code")

inspect.getsourcelines = torch.jit.script = refuse
audio, together = soundfile.read(sys.argv[1], dtype="int16")[0], threading.Barrier(4)

def listen(name):
    together.wait()
    stream = torchepd.Stream(detector=name)
    events = [e for at in range(0, len(audio), 2000) for e in stream.push(audio[at : at + 2000])]
    return [event.time for event in events + stream.flush()]

names = ["hybrid-live"] * 3 + ["discrete-hmm"]
for name, times in zip(names, ThreadPoolExecutor(4).map(listen, names)):
    assert times == [t for s in torchepd.detect(audio, 16000, detector=name) for t in s[:2]] != []
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_forked_workers_get_the_parents_results(tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "HF_HOME": str(tmp_path)}
    more = ["datasets"] if find_spec("datasets") else []
    python(FORKING, SAMPLE, *more, OMP_NUM_THREADS="2", **offline)


def test_threads_open_their_first_streams_at_once_and_without_source():
    python(WITHOUT_SOURCE, SAMPLE)


def test_a_compiled_detector_goes_wherever_a_loaded_one_does(tmp_path):
    detector = torchepd.load("hybrid-live")
    compiled, audio = torch.compile(detector, backend="eager"), soundfile.read(SAMPLE)[0]
    expected = torchepd.detect(SAMPLE, detector=detector, min_level=-40)
    assert torchepd.detect(SAMPLE, detector=compiled, min_level=-40) == expected
    assert torchepd.Stream(detector=compiled).push(audio)[0].time == expected[0].start
    assert 0 < len(Trim(detector=compiled)(torch.from_numpy(audio))) < len(audio)
    checkpoints.save(compiled, path := tmp_path / "own.safetensors")
    assert torchepd.detect(SAMPLE, detector=path, min_level=-40) == expected


@pytest.mark.parametrize("channels", [1, 2, 6])
@pytest.mark.parametrize("dtype", ["float64", "float32", "int32", "int16"])
def test_what_soundfile_reads_is_what_its_file_is(channels, dtype, tmp_path):
    gains = np.linspace(1, -0.5, channels)
    soundfile.write(path := tmp_path / "a.wav", np.outer(soundfile.read(SAMPLE)[0], gains), 16000)
    samples, rate = soundfile.read(path, dtype=dtype, always_2d=True)
    expected = [segment[:2] for segment in torchepd.detect(path)]
    for form in (samples, torch.from_numpy(samples)):
        assert [segment[:2] for segment in torchepd.detect(form, rate)] == expected != []
    assert torchepd.detect(samples[:0], rate) == []


def test_a_detectors_signature_names_its_arguments():
    assert "hop" in inspect.signature(Detector).parameters
    assert set(inspect.signature(DNHMM).parameters) == set(DNHMM().settings)
