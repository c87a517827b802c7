"""The Triton kernels without a GPU: interpreted, launched on a stub, and checking themselves."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.helpers import Operators
from tests.hmm.problems import problem, send_to_triton
from torchepd import hmm
from torchepd.dsp.lengths import checked_lengths
from torchepd.hmm import plain, windowed
from torchepd.hmm.trellis import checked
from torchepd.kernels.triton import hmm as cuda

triton = pytest.importorskip("triton")
kernels = pytest.importorskip("torchepd.kernels.triton.hmm.kernels")
launches = pytest.importorskip("torchepd.kernels.triton.hmm.launches")
driver = pytest.importorskip("tests.kernels.triton.driver")
CALLS = [("likelihoods",), ("expectations", True), ("best_paths",), ("beliefs", True)]


def test_the_interpreter_passes_the_inference_suite():
    # The whole of it takes minutes: TRITON_INTERPRET=1 pytest tests/hmm/test_inference.py
    quick = "than_a_vector or impossible_and_empty or (hmmlearn and dtype1 and shape1)"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "tests/hmm/test_inference.py", "-k", quick],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "6 passed" in done.stdout, done.stdout


@pytest.fixture
def launched(monkeypatch):
    """Notes each launch as the kernel, its arguments and its compile-time sizes, and runs none."""
    noted = []

    def note(kernel, *arguments, grid, warmup, **sizes):
        noted.append((kernel, arguments, sizes))

    monkeypatch.setattr(type(kernels.sweep), "run", note)
    return noted


def launch(call, rows, frames, states, dtype=torch.float32):
    shapes = (rows, frames, states), (states, states), (states,)
    scores = (torch.empty(shape, dtype=dtype) for shape in shapes)
    getattr(launches, call[0])(checked(*scores, None, None), *call[1:])


@pytest.mark.parametrize("shape", [(1, 100, 3), (1, 10**6, 6), (2048, 400, 32), (8, 500, 256)])
@pytest.mark.parametrize("call", CALLS)
def test_a_call_is_a_handful_of_launches(call, shape, launched):
    launch(call, *shape)
    assert 3 <= len(launched) <= 6


@pytest.mark.parametrize(
    ("capability", "states", "dtype", "some"),
    [(80, 6, torch.float32, CALLS), (90, 100, torch.float64, CALLS[1:3])],
    ids=["ampere", "hopper"],
)
def test_every_kernel_compiles_and_launches(capability, states, dtype, some, monkeypatch, tmp_path):
    names = []
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", driver.stub(capability, names))
    for call in some:
        for rows, frames in [(1, 100), (3, 1000)]:  # the second finds its kernels compiled
            launch(call, rows, frames, states, dtype)
    assert set(names) == {"sweep", "join", "finish", "trace", "weigh", "count_arcs"}


def test_viterbi_is_not_compiled_for_too_many_states(launched, monkeypatch, recwarn):
    send_to_triton(monkeypatch)
    args = problem(1, 2, 1025)
    torch.testing.assert_close(hmm.viterbi(*args), plain.best_paths(checked(*args)))
    assert not launched and not recwarn


@pytest.mark.parametrize("cause", ["a T4", "no C compiler"])
def test_without_triton_the_hybrid_decides_in_float32(cause, monkeypatch):
    if cause == "a T4":
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    else:
        monkeypatch.setattr(cuda, "_failed", {0})
    with FakeTensorMode():
        emissions, arcs = torch.zeros(2, 900, 6, device="cuda"), torch.zeros(6, 6, device="cuda")
        lengths = torch.full([2], 900, device="cuda")
        with monkeypatch.context() as patch, Operators() as noted:
            patch.setattr(torch.cuda, "is_available", lambda: cause == "a T4")
            windowed.smoothed(emissions, arcs, lengths)
            dtypes = [dtype for namespace, dtype in noted.seen if namespace == "aten"]
            plain.expectations(checked(emissions, arcs, arcs.sum(0), lengths, None), False)
    exact = sum(namespace == "aten" for namespace, _ in noted.seen) - len(dtypes)
    assert 100 < len(dtypes) < 0.6 * exact and torch.float64 not in dtypes


def test_lengths_on_the_cpu_reach_a_gpu_without_waiting(monkeypatch):
    lengths, copies = torch.tensor([3, 5]), []
    rows = SimpleNamespace(shape=(2, 5), device="cuda:0", is_cpu=False, is_cuda=True)
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x: copies.append(x) or x)
    monkeypatch.setattr(torch.Tensor, "to", lambda x, *where, **how: (x.tolist(), where, how))
    assert checked_lengths(lengths, rows, "frames") == ([3, 5], ("cuda:0",), {"non_blocking": True})
    assert copies[0].data_ptr() != lengths.data_ptr()


def slightly_wrong(trellis):
    return plain.likelihoods(trellis) + 0.01


def failing(trellis):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.parametrize(("kernel", "cause"), [(slightly_wrong, "differ"), (failing, "C compiler")])
def test_falls_back_with_one_warning(kernel, cause, monkeypatch):
    send_to_triton(monkeypatch)
    monkeypatch.setattr(launches, "likelihoods", kernel)
    args = problem(2, 9, 3)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        for _ in range(2):
            torch.testing.assert_close(hmm.forward(*args), plain.likelihoods(checked(*args)))
        hmm.viterbi(*args)
    assert len(caught) == 1


def test_checks_itself_once_and_leaves_the_random_numbers_alone(monkeypatch):
    frames, state = [], torch.get_rng_state()

    def right(trellis):
        frames.append(trellis.emissions.shape[1])
        return plain.likelihoods(trellis)

    monkeypatch.setattr(cuda, "_proven", set())
    monkeypatch.setattr(launches, "likelihoods", right)
    for _ in range(2):
        cuda.stand_in(plain.likelihoods, checked(*problem(2, 9, 3)))
    assert frames == [4, 35, 9, 9] and torch.equal(torch.get_rng_state(), state)
