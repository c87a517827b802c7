import copy
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchepd
from tests.simulated import DEVICE, plugged_in
from tests.speech import scene
from torchepd.detectors import METHODS
from torchepd.inference.devices import choose_device

ROOT = Path(__file__).parents[2]


def test_it_holds_values_and_refuses_what_a_gpu_refuses(simulated):
    x = torch.tensor([1.0, 2.0, 3.0], device=simulated.device)
    x[1:].mul_(torch.arange(2, device=x.device))
    assert simulated.waits == 0
    assert x.tolist() == [1.0, 0.0, 3.0] and float(x.sum()) == 4.0
    assert simulated.waits == 2
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    simulated.float64 = False
    with pytest.raises(TypeError, match="float64"):
        x.double()
    simulated.breaks_after = 0
    with pytest.raises(torch.AcceleratorError):
        x + 1


def test_memory_runs_out_and_comes_back(simulated):
    simulated.memory = 1000
    view = torch.zeros(200, device=simulated.device)[:1]
    with pytest.raises(torch.OutOfMemoryError):
        torch.zeros(200, device=simulated.device)
    del view
    assert (simulated.used, simulated.peak) == (0, 800)


def test_it_is_the_accelerator_only_while_plugged_in():
    before = torch.accelerator.current_accelerator(), torch._C._get_accelerator()
    with plugged_in():
        assert choose_device(DEVICE) == DEVICE
    assert (torch.accelerator.current_accelerator(), torch._C._get_accelerator()) == before
    with pytest.raises(ValueError, match="not available"):
        choose_device(DEVICE)
    x = torch.ones(2, requires_grad=True)
    x.square().sum().backward()
    assert x.grad.tolist() == [2.0, 2.0]


@pytest.mark.parametrize("name", METHODS)
def test_a_detector_gives_the_cpus_result_without_waiting(name, simulated):
    detector = torchepd.load(name)
    audio = torch.from_numpy(scene(0, detector.sample_rate, names=("six",))[0])[None]
    moved = copy.deepcopy(copy.deepcopy(detector).to(simulated.device))
    found = moved(audio.to(simulated.device))
    assert simulated.waits == 0
    torch.testing.assert_close(found.probs.cpu(), detector(audio).probs, atol=2e-3, rtol=0)


def test_the_command_line_runs_on_it():
    command = [sys.executable, "-m", "tests.simulated", "memory=1e9", "detect"]
    command += ["examples/sample.wav", "--device", DEVICE.type]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(json.loads(done.stdout)["segments"]) == 3
