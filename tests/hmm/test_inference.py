"""The one suite that every back end passes."""

import itertools
import math
import os

import numpy as np
import pytest
import torch
from hmmlearn import _hmmc
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.hmm.problems import FUNCTIONS, problem, send_to_triton, tensors
from torchepd import hmm, kernels
from torchepd.hmm import inference, operators, plain
from torchepd.hmm.trellis import checked

pytestmark = pytest.mark.filterwarnings("error:torchepd's kernels")
# Triton chooses its interpreter on import, so `tests/kernels/triton` runs this in a new process.
BACKENDS = ["triton"] if os.environ.get("TRITON_INTERPRET") else ["cpu", "plain", "cuda"]
with_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.fixture(params=BACKENDS)
def backend(request, monkeypatch):
    """Sends the calls on CPU tensors to one back end."""
    if request.param == "plain":
        monkeypatch.setattr(kernels, "enabled", False)
    elif request.param == "triton":
        from torchepd.kernels.triton.hmm import launches

        def group(count, numbers_each):  # the interpreter's time goes by programs, not their size
            return min(1 << (count - 1).bit_length(), 2**17 // numbers_each)

        monkeypatch.setattr(launches, "_group", group)
        patch_the_language_once_a_launch(monkeypatch)
        send_to_triton(monkeypatch)
    elif request.param == "cuda":
        if not torch.cuda.is_available():
            pytest.skip("no CUDA device")
        call = operators.call
        monkeypatch.setattr(operators.cpu, "at_once", lambda *_: None)

        def on_the_gpu(name, trellis, *options):
            if not trellis.emissions.is_cpu:  # from within a backward pass
                return call(name, trellis, *options)
            moved = trellis._make(None if x is None else x.cuda() for x in trellis)
            found = call(name, moved, *options)
            return found.cpu() if torch.is_tensor(found) else tuple(x.cpu() for x in found)

        monkeypatch.setattr(operators, "call", on_the_gpu)
    return request.param


def patch_the_language_once_a_launch(monkeypatch):
    """The interpreter does so at each call of a helper, which takes half of its time."""
    from triton.runtime import interpreter

    patched, patch, run = {}, interpreter._patch_lang, interpreter.GridExecutor.__call__

    def once(function):
        if function.__module__ not in patched:
            patched[function.__module__] = patch(function)
        return patched[function.__module__]

    monkeypatch.setattr(interpreter, "_patch_lang", once)
    monkeypatch.setattr(
        interpreter.GridExecutor, "__call__", lambda *x, **y: patched.clear() or run(*x, **y)
    )


def path_score(path, emissions, transitions, initial, final):
    path = np.asarray(path)
    steps = emissions[np.arange(len(path)), path].sum() + transitions[path[:-1], path[1:]].sum()
    return float(initial[path[0]] + steps + final[path[-1]])


def expectations(*args):
    return inference.expectations(checked(*args), True)


@with_fixtures
@given(
    frames=st.integers(1, 6),
    states=st.integers(1, 3),
    forbid=st.sampled_from([0.0, 0.3, 0.6]),
    seed=st.integers(0, 1000),
)
def test_matches_enumeration_of_all_paths(backend, frames, states, forbid, seed):
    assert_enumerates(problem(3, frames, states, seed=seed, per_row=True, forbid=forbid))


@pytest.mark.parametrize("forbid", [0.0, 0.7])
def test_matches_enumeration_with_more_states_than_a_vector_holds(backend, forbid):
    assert_enumerates(problem(3, 3, 11, per_row=True, forbid=forbid))


@pytest.mark.parametrize("backend", ["plain"], indirect=True)
@pytest.mark.parametrize("size", [1, 2, 4])
def test_matches_enumeration_in_chunks(backend, size, monkeypatch):
    monkeypatch.setattr(plain, "chunking", lambda _: (size, 3))
    for seed, forbid in enumerate([0.0, 0.3, 0.6]):
        assert_enumerates(problem(3, 6, 3, seed=seed, per_row=seed > 0, forbid=forbid), seed > 0)


def assert_enumerates(args, per_row=True):
    _, frames, states = args[0].shape
    totals, occupied, (paths, scores) = (function(*args) for function in FUNCTIONS)
    counts = expectations(*args).arcs
    for row, length in enumerate(args[3].tolist()):
        model = [(args[i][row] if per_row or i == 0 else args[i]).numpy() for i in (0, 1, 2, 4)]
        every = list(itertools.product(range(states), repeat=length))
        each = np.array([path_score(path, *model) for path in every])
        total = np.logaddexp.reduce(each)
        expected, taken = np.zeros((frames, states)), np.zeros((states, states))
        for path, score in zip(every, each, strict=True):
            if score > -math.inf:
                expected[np.arange(length), path] += math.exp(score - total)
                for arc in itertools.pairwise(path):
                    taken[arc] += math.exp(score - total)
        assert totals[row].item() == pytest.approx(total, abs=1e-10)
        assert scores[row].item() == pytest.approx(each.max(), abs=1e-10)
        assert path_score(paths[row, :length], *model) == pytest.approx(each.max(), abs=1e-10)
        assert not paths[row, length:].any()
        np.testing.assert_allclose(occupied[row], expected, atol=1e-10)
        np.testing.assert_allclose(counts[row], taken, atol=1e-10)


def assert_matches_hmmlearn(emissions, transitions, initial, lengths):
    args = emissions, transitions, initial, lengths
    totals, occupied, (paths, scores) = (function(*args) for function in FUNCTIONS)
    model = initial.double().exp().numpy(), transitions.double().exp().numpy()
    tolerance = 1e-4 if emissions.dtype == torch.float32 else 1e-8
    for row, length in enumerate(lengths.tolist()[:8]):
        frames = emissions[row, :length].double().numpy()
        total, alpha = _hmmc.forward_log(*model, frames)
        expected = np.exp(alpha + _hmmc.backward_log(*model, frames) - total)
        score, path = _hmmc.viterbi(*model, frames)
        assert totals[row].item() == pytest.approx(total, rel=tolerance / 50)
        assert scores[row].item() == pytest.approx(score, rel=tolerance / 50)
        np.testing.assert_array_equal(paths[row, :length], path)
        np.testing.assert_allclose(occupied[row, :length], expected, atol=tolerance)


@pytest.mark.parametrize("shape", [(1, 3001, 3), (5, 133, 7), (600, 41, 3), (2, 30, 75)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matches_hmmlearn(shape, dtype, backend):
    assert_matches_hmmlearn(*problem(*shape, dtype=dtype)[:4])


@pytest.mark.parametrize("states", [3, 21])
@pytest.mark.parametrize("topology", [hmm.left_to_right, hmm.ergodic])
def test_scores_thousands_apart_and_forbidden_states(states, topology, backend):
    emissions, *_, lengths, _ = problem(2, 60, states)
    emissions[:, 5:30:3, 1:] = -math.inf
    transitions, initial, _ = (x.double().log() for x in topology(states))
    assert_matches_hmmlearn(emissions * 500, transitions, initial, lengths)


@pytest.mark.parametrize("states", [3, 11])
@pytest.mark.parametrize("shift", [-2000.0, 2000.0])
def test_arcs_need_no_normalising(states, shift, backend):
    emissions, transitions, *rest = problem(2, 20, states, forbid=0.1, seed=2)
    usual = expectations(emissions, transitions, *rest)
    shifted = expectations(emissions, transitions + shift, *rest)
    torch.testing.assert_close(shifted[0], usual[0] + shift * (rest[1] - 1))
    torch.testing.assert_close(shifted[1:], usual[1:])


@pytest.mark.parametrize("states", [3, 11])
@pytest.mark.parametrize("never", [-1e30, torch.finfo(torch.float32).min])
def test_a_huge_penalty_forbids_like_infinity(states, never, backend):
    args = list(problem(2, 20, states, forbid=0.2, seed=3, dtype=torch.float32))
    args[0][:, 3:9, 0] = -math.inf
    finite = [x.clamp(min=never) if x.is_floating_point() else x for x in args]
    assert hmm.forward(*args).isfinite().all()
    for function in (*FUNCTIONS, expectations):
        torch.testing.assert_close(function(*finite), function(*args))


@pytest.mark.parametrize("states", [3, 11])
@pytest.mark.parametrize("best", [False, True])
def test_beliefs_know_only_the_frames_so_far(states, best, backend):
    emissions, transitions, initial, lengths, _ = problem(2, 9, states)
    trellis = checked(emissions, transitions, initial, lengths, None)
    found = operators.call("beliefs", trellis, best)
    for row, length in enumerate(lengths.tolist()):
        scores = initial + emissions[row, 0]
        for frame in range(length):
            if frame:
                paths = scores[:, None] + transitions + emissions[row, frame]
                scores = paths.amax(0) if best else paths.logsumexp(0)
            expected = scores - scores.max() if best else scores.softmax(0)
            torch.testing.assert_close(found[row, frame], expected)
        assert not found[row, length:].any()


def test_float32_stays_exact_over_three_hours_when_the_winner_trails_by_millions(backend):
    frames = 1_080_000
    emissions = torch.randn(1, frames, 3, generator=torch.Generator().manual_seed(0)) - 40
    emissions[:, :, 2] += 5  # a dead end, better in every frame but the last
    emissions[:, -1, 2] = -math.inf
    transitions = torch.tensor([[0.8, 0.1, 0.1], [0.2, 0.8, 0.0], [0.0, 0.0, 1.0]])
    initial = torch.tensor([0.5, 0.5, 0.0])
    args = emissions, transitions.log(), initial.log()
    model = [x.double().exp().numpy() for x in (args[2][:2], args[1][:2, :2])]
    living = emissions[0, :, :2].double().numpy()
    total, alpha = _hmmc.forward_log(*model, living)
    expected = torch.from_numpy(alpha + _hmmc.backward_log(*model, living)).softmax(1)
    score, path = _hmmc.viterbi(*model, living)
    paths, scores = hmm.viterbi(*args)
    assert hmm.forward(*args).item() == pytest.approx(total, rel=2e-7)
    assert scores.item() == pytest.approx(score, rel=2e-7)
    assert (paths[0].numpy() != path).mean() < 2e-4  # near-ties, at the input's own precision
    assert (hmm.posteriors(*args)[0, :, :2] - expected).abs().max() < 1e-3


def test_ties_give_one_whole_path(backend):
    swap = torch.tensor([[0.0, 1.0], [1.0, 0.0]]).log()
    paths, _ = hmm.viterbi(torch.zeros(1, 37, 2), swap, torch.zeros(2))
    assert (paths.diff().abs() == 1).all()


@pytest.mark.parametrize(("states", "per_row"), [(3, False), (3, True), (11, False)])
@pytest.mark.parametrize("function", [*FUNCTIONS, expectations])
def test_gradcheck(function, states, per_row, backend):
    emissions, transitions, initial, lengths, final = problem(2, 6, states, per_row=per_row)
    transitions[..., 2, 0] = initial[..., 1] = final[..., 0] = -math.inf
    inputs = [x.requires_grad_() for x in (emissions, transitions, initial, final)]

    def run(emissions, transitions, initial, final):
        return tensors(function(emissions, transitions, initial, lengths, final))[-1]

    assert torch.autograd.gradcheck(run, inputs, fast_mode=states > 3 or backend == "triton")
    if function in (hmm.forward, hmm.posteriors):
        assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_impossible_and_empty_rows_have_zero_gradient(function, backend):
    chain = [x.log().requires_grad_() for x in hmm.left_to_right(4)]
    emissions = torch.randn(3, 20, 4, requires_grad=True)
    result = tensors(function(emissions, *chain[:2], torch.tensor([20, 3, 0]), chain[2]))[-1]
    if function is hmm.posteriors:
        assert not result[1:].any()
    else:
        assert result[1:].tolist() == [-math.inf, 0.0]
    result.backward(torch.rand_like(result))
    assert all(x.grad.isfinite().all() for x in [emissions, *chain])
    assert emissions.grad[0].any() and not emissions.grad[1:].any()


@pytest.mark.parametrize(("batch", "frames"), [(0, 5), (2, 0), (0, 0)])
def test_empty_input(batch, frames, backend):
    args = torch.zeros(batch, frames, 3), torch.zeros(3, 3), torch.zeros(3)
    assert hmm.forward(*args).tolist() == [0.0] * batch
    assert hmm.posteriors(*args).shape == (batch, frames, 3)
    assert [x.shape for x in hmm.viterbi(*args)] == [(batch, frames), (batch,)]
    for function in FUNCTIONS:
        inputs = [x.clone().requires_grad_() for x in args]
        tensors(function(*inputs))[-1].sum().backward()
        assert not any(x.grad is not None and x.grad.any() for x in inputs)


@pytest.mark.parametrize("states", [3, 11])
@pytest.mark.parametrize(
    "where", [(0, 0, 11, 1), (0, 0, 29, 2), (1, 0, 2, 1), (2, 0, 1), (4, 0, 1)]
)
def test_nan_inside_a_row_shows_in_that_row_only(states, where, backend):
    emissions, *rest = args = problem(2, 30, states, per_row=True)
    args[where[0]][where[1:]] = math.nan
    assert hmm.forward(emissions, *rest).isnan().tolist() == [True, False]
    assert hmm.viterbi(emissions, *rest)[1].isnan().tolist() == [True, False]
    assert hmm.posteriors(emissions, *rest).isnan().any(2).any(1).tolist() == [True, False]


def test_half_precision_is_computed_in_float32(backend):
    emissions, *rest = problem(2, 50, 3, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        result = hmm.forward(emissions, *rest)
    torch.testing.assert_close(result, hmm.forward(emissions.float(), *rest))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_inputs_are_left_alone(function, backend):
    for shape in [(1, 1, 1), (1, 8, 1), (1, 8, 3)]:
        args = problem(*shape)[:3]
        copies = tuple(x.clone() for x in args)
        function(*args)
        torch.testing.assert_close(args, copies, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("position", "value", "message"),
    [
        (0, torch.zeros(5, 3), r"log_emissions must be \(batch, frames, states\), not \[5, 3\]"),
        (0, torch.zeros(2, 5, 3, dtype=torch.int64), "floating point"),
        (1, torch.zeros(3, 4), r"log_transitions must have shape \[3, 3\] or \[2, 3, 3\]"),
        (1, torch.zeros(3, 3, device="meta"), "log_transitions is on meta"),
        (2, torch.zeros(4, 3), "log_initial must have shape"),
        (3, torch.tensor([5]), r"lengths must have shape \[2\]"),
        (3, torch.tensor([5.0, 1.0]), "integers"),
        (3, torch.tensor([6, 1]), "between 0 and the 5 frames"),
        (3, torch.tensor([-1, 1]), "between 0 and the 5 frames"),
        (4, torch.zeros(2), "log_final must have shape"),
    ],
)
def test_wrong_arguments_are_named(position, value, message):
    args = list(problem(2, 5, 3))
    args[position] = value
    for function in FUNCTIONS:
        with pytest.raises(ValueError, match=message):
            function(*args)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_any_memory_layout(function, backend):
    args = problem(4, 7, 3, per_row=True)
    strided = [torch.stack([x, x], -1)[..., 0] for x in args]
    torch.testing.assert_close(function(*strided), function(*args), rtol=0, atol=0)
