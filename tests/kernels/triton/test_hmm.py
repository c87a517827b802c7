"""The Triton kernels without a GPU: interpreted, compiled, and checking themselves."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.hmm.problems import problem, send_to_triton
from torchepd import hmm
from torchepd.hmm import plain
from torchepd.internal.trellis import checked
from torchepd.kernels.triton import hmm as cuda

triton = pytest.importorskip("triton")
kernels = pytest.importorskip("torchepd.kernels.triton.hmm.kernels")
launches = pytest.importorskip("torchepd.kernels.triton.hmm.launches")
TYPES = {torch.float32: "fp32", torch.float64: "fp64", torch.int32: "i32", torch.int64: "i64"}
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
    ("capability", "states", "dtype"), [(80, 6, torch.float32), (90, 100, torch.float64)]
)
def test_compiles_for_ampere_and_hopper(capability, states, dtype, launched, monkeypatch, tmp_path):
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for call in CALLS[1:3]:
        launch(call, 1, 100, states, dtype)
    assert len({kernel for kernel, *_ in launched}) == 6
    for kernel, arguments, sizes in launched:
        types = [f"*{TYPES[x.dtype]}" if torch.is_tensor(x) else "i32" for x in arguments]
        signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(sizes), strict=True))
        source = triton.compiler.ASTSource(kernel, signature, sizes)
        compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32))
        assert compiled.asm["cubin"].startswith(b"\x7fELF")
        assert compiled.metadata.shared <= 48 * 1024  # what every GPU has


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
