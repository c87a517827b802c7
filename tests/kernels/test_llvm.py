"""The compiler: for other processors, with its cache, and when it fails."""

import pytest
import torch

import torchepd
from tests.hmm.problems import problem, viterbi_is_right
from tests.speech import scene
from torchepd import hmm
from torchepd.hmm import plain
from torchepd.hmm.trellis import checked
from torchepd.kernels.cpu import hmm as cpu
from torchepd.kernels.llvm import compiler, loading

pytestmark = pytest.mark.filterwarnings("error:.*plain torch")


@pytest.fixture
def pretend(monkeypatch, fresh):
    """Gives a function that changes fields of the `Target` for which kernels are compiled."""
    host = compiler.target()
    return lambda **fields: monkeypatch.setattr(compiler, "target", lambda: host._replace(**fields))


@pytest.mark.parametrize(("features", "lanes"), [("+sse2", 4), ("+avx,+avx2,+fma", 8)])
def test_older_x86_processors_compute_the_same(features, lanes, pretend):
    if not set(features.split(",")) <= set(compiler.target().features.split(",")):
        pytest.skip("this processor cannot run their code")
    pretend(processor="x86-64", features=features)
    assert compiler.lanes() == lanes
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


def test_the_kernels_compile_for_arm(fresh, monkeypatch):
    llvm = compiler._llvm()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(compiler, "lanes", lambda: 4)
    for name in ("hybrid", "dnhmm"):
        torchepd.detect(scene()[0], 16000, detector=name)
    texts = [cpu._write(4, x, torch.float32, 0, True).text for x in ("counts", "best_paths")]
    texts += fresh
    arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(jit=True)
    assert len(texts) >= 6
    for text in texts:
        assert arm.emit_object(compiler._optimised(text, arm))[18] == 183  # ELF's number for it


def test_the_cache_spares_compiling_and_mends_itself(fresh):
    for compiled, damage in [(1, False), (1, True), (2, False), (2, False)]:
        viterbi_is_right()
        assert len(fresh) == compiled
        loading.loaded.clear()
        [stored] = compiler.cache_folder().iterdir()
        if damage:
            stored.write_bytes(stored.read_bytes()[:-100])


def test_works_where_nothing_can_be_written(fresh, tmp_path):
    (tmp_path / "torchepd").write_text("a file, which even root cannot make a folder in")
    viterbi_is_right()
    assert len(fresh) == 1


@pytest.mark.parametrize("step", ["_llvm", "compiled"])
@pytest.mark.parametrize("error", [OSError, AttributeError, ImportError])
def test_any_failure_means_plain_torch_and_one_warning(step, error, fresh, calls, monkeypatch):
    def refuse(*_):
        raise error("no such thing")

    monkeypatch.setattr(compiler, step, refuse)
    emissions, *rest = problem(2, 9, 2)
    with pytest.warns(RuntimeWarning, match="no such thing") as caught:
        for _ in range(2):
            viterbi_is_right()
            assert torchepd.detect(scene()[0], 16000)
        hmm.posteriors(emissions.requires_grad_(), *rest)[:, :, 0].sum().backward()
    assert len(caught) == 1 and emissions.grad.any() and not calls
