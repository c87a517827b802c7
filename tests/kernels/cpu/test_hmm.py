"""What the CPU's kernels need of their surroundings: threads and forks."""

import math
import multiprocessing
import sys
import threading
import time

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import noise, python
from tests.hmm.problems import FUNCTIONS, problem, viterbi_is_right
from torchepd import hmm
from torchepd.hmm import plain
from torchepd.hmm.trellis import checked
from torchepd.kernels import require
from torchepd.kernels.cpu import hmm as cpu
from torchepd.kernels.llvm import compiler


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(cpu, "_THREAD_WORK", 1)


@given(
    states=st.sampled_from([4, 5, 8, 9, 16, 17, 40]),
    forbid=st.sampled_from([0.0, 0.5, 0.9]),
    spread=st.sampled_from([0.1, 1.0, 30.0, 300.0]),
    arcs_spread=st.sampled_from([1.0, 20.0, 100.0]),
    per_row=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_agrees_with_plain_torch(states, forbid, spread, arcs_spread, per_row, seed):
    emissions, arcs, *rest = problem(3, 70, states, seed=seed, per_row=per_row, forbid=forbid)
    trellis = checked(emissions * spread, arcs * arcs_spread, *rest)
    found, expected = (backend.expectations(trellis, True) for backend in (cpu, plain))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(cpu.best_paths(trellis)[1], plain.best_paths(trellis)[1])


@pytest.mark.parametrize("gap", [60, 100, 110, 115, 340, 350, 700, 750])
def test_a_state_that_falls_behind_and_then_wins(gap):
    emissions = torch.zeros(1, 40, 2, dtype=torch.float64)
    emissions[0, 3, 1], emissions[0, 30, 0] = -gap, -gap - 1
    args = emissions, torch.eye(2, dtype=torch.float64).log(), torch.zeros(2)
    assert hmm.forward(*args).item() == pytest.approx(-gap + math.log1p(1 / math.e), abs=1e-11)
    assert hmm.posteriors(*args)[0, :, 1].tolist() == pytest.approx([1 / (1 + 1 / math.e)] * 40)


@pytest.mark.parametrize("function", [hmm.forward, hmm.viterbi])
@pytest.mark.parametrize("forbid", [0.0, 0.5])
def test_the_shortcut_of_small_calls_changes_nothing(function, forbid):
    emissions, transitions, initial, lengths, _ = problem(3, 9, 3, forbid=forbid)
    for rows, sizes in [(emissions, lengths), (emissions[:1], None), (emissions[:1, ::2], None)]:
        expected = function(rows, transitions, initial, sizes, torch.zeros(3))
        torch.testing.assert_close(function(rows, transitions, initial, sizes), expected)
    function(*problem(1, 2, 11)[:3])
    for wrong in [
        (emissions, transitions[:2], initial),
        (emissions, transitions, initial[:2]),
        (emissions, transitions, initial, lengths + 1),
        (emissions[:, :, :0], transitions[:0, :0], initial[:0]),
    ]:
        with pytest.raises(ValueError, match="must"):
            function(*wrong)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_rows_are_shared_among_torchs_threads(function, request, monkeypatch):
    args = problem(8, 30, 3, per_row=True)
    args[1][4, :, 0] = -math.inf  # from this row on, one thread needs the exact sweep
    alone, seen, run_rows = function(*args), set(), cpu._run_rows
    request.getfixturevalue("three_threads")
    everybody = threading.Barrier(3, timeout=30)

    def noting(*arguments):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            everybody.wait()
        run_rows(*arguments)

    monkeypatch.setattr(cpu, "_run_rows", noting)
    torch.testing.assert_close(function(*args), alone)
    assert len(seen) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_runs_and_compiles(fresh, three_threads, monkeypatch):
    def child():
        viterbi_is_right()
        assert hmm.viterbi(torch.ones(2, 5, 1), torch.zeros(1, 1), torch.zeros(1))[1][0] == 5

    def slowly(text):
        has_begun.set()
        time.sleep(0.1)
        return compiled(text)

    viterbi_is_right()
    has_begun, compiled = threading.Event(), compiler.compiled
    monkeypatch.setattr(compiler, "compiled", slowly)
    compiling = threading.Thread(target=hmm.viterbi, args=problem(1, 2, 3))
    compiling.start()
    assert has_begun.wait(60)  # so the fork comes while another thread holds the compiler
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    compiling.join()
    assert process.exitcode == 0


def test_a_large_batch_in_a_thread_that_outlives_the_main_one():
    program = """
import threading, torch
from torchepd import hmm
def late():
    threading.main_thread().join()
    torch.set_num_threads(2)
    print(hmm.viterbi(torch.ones(64, 5000, 2), torch.zeros(2, 2), torch.zeros(2))[1].unique())
threading.Thread(target=late).start()
"""
    assert python(program).stdout == "tensor([5000.])\n"


def test_where_no_thread_can_start_the_caller_does_all_rows(three_threads, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    viterbi_is_right()


@pytest.mark.parametrize("per_row", [False, True])
def test_slopes_equal_plain_torchs_derivatives_even_without_llvm(per_row, monkeypatch):
    trellis = checked(*problem(2, 7, 3, per_row=per_row))
    direction = noise(2, 7, 3).double()
    found = torch.ops.torchepd.hmm_slopes(*trellis, direction)
    monkeypatch.setattr(cpu, "slopes", lambda *_: require(False))
    torch.testing.assert_close(torch.ops.torchepd.hmm_slopes(*trellis, direction), found)
