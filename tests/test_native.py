"""The kernels as other processors get them: with narrower vectors, and for ARM."""

from functools import partial

import pytest
import torch

import torchepd
from tests.hmm.problems import problem
from tests.speech import scene
from torchepd import kernels as native
from torchepd.hmm import plain
from torchepd.hmm.trellis import checked
from torchepd.kernels.cpu import hmm as cpu
from torchepd.kernels.llvm import compiler

pytestmark = pytest.mark.filterwarnings("error:.*plain torch")


@pytest.fixture
def pretend(monkeypatch, tmp_path):
    """Gives a function that changes fields of the `Target` for which kernels are compiled."""
    host = compiler.target()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(native, "loaded", {})
    monkeypatch.setattr(native, "lanes", native.lanes.__wrapped__)
    return lambda **fields: monkeypatch.setattr(compiler, "target", lambda: host._replace(**fields))


@pytest.mark.parametrize(("features", "lanes"), [("+sse2", 4), ("+avx,+avx2,+fma", 8)])
def test_older_x86_processors_compute_the_same(features, lanes, pretend):
    if not set(features.split(",")) <= set(compiler.target().features.split(",")):
        pytest.skip("this processor cannot run their code")
    pretend(processor="x86-64", features=features)
    assert native.lanes() == lanes
    for states in (3, 11):
        trellis = checked(*problem(3, 40, states, forbid=0.5, dtype=torch.float32))
        torch.testing.assert_close(
            cpu.expectations(trellis, True), plain.expectations(trellis, True)
        )
        torch.testing.assert_close(cpu.best_paths(trellis)[1], plain.best_paths(trellis)[1])
    audio = torch.from_numpy(scene()[0])[None]
    for detector in map(torchepd.load, ["hybrid", "dnhmm"]):
        found, expected = detector(audio).probs, detector.double()(audio).probs.float()
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


def test_the_kernels_compile_for_arm(pretend, monkeypatch):
    llvm, texts, compiled = compiler._llvm(), [], compiler.compiled
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(native, "lanes", lambda: 4)
    monkeypatch.setattr(compiler, "compiled", lambda text: texts.append(text) or compiled(text))
    for name in ("hybrid", "dnhmm"):
        torchepd.detect(scene()[0], 16000, detector=name)
    texts += map(
        partial(cpu._write, dtype=torch.float32, few=0, exact=True), ["counts", "best_paths"]
    )
    arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(jit=True)
    assert len(texts) >= 6
    for text in texts:
        assert arm.emit_object(compiler._optimised(text, arm))[18] == 183  # ELF's number for it
