import itertools
import math

import numpy as np
import pytest
import torch
from hmmlearn import _hmmc
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.hmm import count_operators
from torchepd import hmm
from torchepd.hmm import recursion

FUNCTIONS = [hmm.forward, hmm.posteriors, hmm.viterbi]


def problem(batch, frames, states, *, seed=0, per_row=False, forbid=0.0, dtype=torch.float64):
    """Emissions, transitions, initial, lengths and final, with NaN in the padding."""
    rng = torch.Generator().manual_seed(seed)

    def draw(*shape):
        values = 2 * torch.randn(shape, generator=rng, dtype=dtype)
        return values.masked_fill(torch.rand(shape, generator=rng) < forbid, -math.inf)

    lead = (batch,) if per_row else ()
    lengths = torch.randint(1, frames + 1, (batch,), generator=rng)
    lengths[0] = frames
    emissions = 2 * torch.randn(batch, frames, states, generator=rng, dtype=dtype)
    emissions[torch.arange(frames) >= lengths[:, None]] = math.nan
    return emissions, draw(*lead, states, states), draw(*lead, states), lengths, draw(*lead, states)


def path_score(path, emissions, transitions, initial, final):
    path = np.asarray(path)
    steps = emissions[np.arange(len(path)), path].sum() + transitions[path[:-1], path[1:]].sum()
    return float(initial[path[0]] + steps + final[path[-1]])


def tensors(result):
    return result if isinstance(result, tuple) else (result,)


@pytest.fixture(params=[1, 4], ids=["loop", "scan"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(recursion, "chunk_count", lambda *_: request.param)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    frames=st.integers(1, 6),
    states=st.integers(1, 3),
    chunks=st.sampled_from([1, 2, 4, 8]),
    forbid=st.sampled_from([0.0, 0.3, 0.6]),
    seed=st.integers(0, 1000),
)
def test_matches_enumeration_of_all_paths(frames, states, chunks, forbid, seed):
    args = problem(3, frames, states, seed=seed, per_row=True, forbid=forbid)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(recursion, "chunk_count", lambda *_: chunks)
        totals, occupied, (paths, scores) = (function(*args) for function in FUNCTIONS)
    for row, length in enumerate(args[3].tolist()):
        model = [args[i][row].numpy() for i in (0, 1, 2, 4)]
        every = list(itertools.product(range(states), repeat=length))
        each = np.array([path_score(path, *model) for path in every])
        total = np.logaddexp.reduce(each)
        expected = np.zeros((frames, states))
        for path, score in zip(every, each, strict=True):
            if score > -math.inf:
                expected[np.arange(length), path] += math.exp(score - total)
        assert totals[row].item() == pytest.approx(total, abs=1e-10)
        assert scores[row].item() == pytest.approx(each.max(), abs=1e-10)
        assert path_score(paths[row, :length], *model) == pytest.approx(each.max(), abs=1e-10)
        assert not paths[row, length:].any()
        np.testing.assert_allclose(occupied[row], expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 3001, 3), (5, 333, 7), (600, 41, 3), (2, 90, 40)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matches_hmmlearn(shape, dtype, device):
    emissions, transitions, initial, lengths, _ = problem(*shape, dtype=dtype)
    args = [x.to(device) for x in (emissions, transitions, initial, lengths)]
    totals, occupied = hmm.forward(*args).cpu(), hmm.posteriors(*args).cpu()
    paths, scores = (x.cpu() for x in hmm.viterbi(*args))
    model = initial.double().exp().numpy(), transitions.double().exp().numpy()
    tolerance = 1e-4 if dtype == torch.float32 else 1e-8
    for row, length in enumerate(lengths.tolist()[:8]):
        frames = emissions[row, :length].double().numpy()
        total, alpha = _hmmc.forward_log(*model, frames)
        expected = np.exp(alpha + _hmmc.backward_log(*model, frames) - total)
        score, path = _hmmc.viterbi(*model, frames)
        assert totals[row].item() == pytest.approx(total, rel=tolerance / 50)
        assert scores[row].item() == pytest.approx(score, rel=tolerance / 50)
        np.testing.assert_array_equal(paths[row, :length], path)
        np.testing.assert_allclose(occupied[row, :length], expected, atol=tolerance)


def test_float32_stays_exact_over_three_hours_when_the_winner_trails_by_millions():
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


def test_ties_give_one_whole_path(either_way):
    swap = torch.tensor([[0.0, 1.0], [1.0, 0.0]]).log()
    paths, _ = hmm.viterbi(torch.zeros(1, 37, 2), swap, torch.zeros(2))
    assert (paths.diff().abs() == 1).all()


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_gradcheck(function, per_row, either_way):
    emissions, transitions, initial, lengths, final = problem(2, 6, 3, per_row=per_row)
    transitions[..., 2, 0] = initial[..., 1] = final[..., 0] = -math.inf
    inputs = [x.requires_grad_() for x in (emissions, transitions, initial, final)]

    def run(emissions, transitions, initial, final):
        return tensors(function(emissions, transitions, initial, lengths, final))[-1]

    assert torch.autograd.gradcheck(run, inputs)
    if function is hmm.forward:
        assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_impossible_and_empty_rows_have_zero_gradient(function, either_way):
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


@pytest.mark.parametrize("function", FUNCTIONS)
def test_scripted_agrees_in_value_and_gradient(function):
    scripted = torch.jit.script(function)
    for shape in [(2, 5, 3), (3, 70, 4), (1, 300, 2)]:
        emissions, *rest = problem(*shape, forbid=0.1, seed=1)
        emissions.requires_grad_()
        ours, theirs = function(emissions, *rest), scripted(emissions, *rest)
        torch.testing.assert_close(theirs, ours)
        weights = torch.rand_like(tensors(ours)[-1])
        slopes = [torch.autograd.grad(tensors(x)[-1], emissions, weights) for x in (ours, theirs)]
        torch.testing.assert_close(*slopes)


@pytest.mark.parametrize(("batch", "frames"), [(0, 5), (2, 0), (0, 0)])
def test_empty_input(batch, frames):
    args = torch.zeros(batch, frames, 3), torch.zeros(3, 3), torch.zeros(3)
    assert hmm.forward(*args).tolist() == [0.0] * batch
    assert hmm.posteriors(*args).shape == (batch, frames, 3)
    assert [x.shape for x in hmm.viterbi(*args)] == [(batch, frames), (batch,)]


def test_nan_inside_a_row_shows_in_that_row_only(either_way):
    emissions, *rest = problem(2, 30, 3)
    emissions[0, 11, 1] = math.nan
    assert hmm.forward(emissions, *rest).isnan().tolist() == [True, False]
    assert hmm.viterbi(emissions, *rest)[1].isnan().tolist() == [True, False]
    assert hmm.posteriors(emissions, *rest).isnan().any(2).any(1).tolist() == [True, False]


def test_half_precision_is_computed_in_float32():
    emissions, *rest = problem(2, 500, 3, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        result = hmm.forward(emissions, *rest)
    torch.testing.assert_close(result, hmm.forward(emissions.float(), *rest))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_inputs_are_left_alone(function, either_way):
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
def test_runs_on_fake_cuda(function):
    with FakeTensorMode():
        args = [torch.zeros(shape, device="cuda") for shape in [(2, 50, 3), (3, 3), (3,)]]
        result = function(*args, torch.ones(2, dtype=torch.int64, device="cuda"))
    assert all(x.device.type == "cuda" for x in tensors(result))


def test_operators_grow_slower_than_the_root_of_the_length_and_not_with_the_batch():
    short = count_operators(hmm.forward, 1, 100)
    assert count_operators(hmm.forward, 2048, 100) == short
    assert count_operators(hmm.forward, 1, 10_000) < 10 * short
