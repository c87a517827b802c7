import pytest
import torch

from torchepd import hmm, kernels
from torchepd.detectors.neural.durations import Durations
from torchepd.hmm import windowed


@pytest.fixture(params=["kernel", "plain"], autouse=True)
def either_way(request, monkeypatch):
    monkeypatch.setattr(kernels, "enabled", request.param == "kernel")


def problem(frames, spread):
    generator = torch.Generator().manual_seed(frames)
    with torch.no_grad():
        durations = Durations()
        scores = torch.randn(2, frames, 3, generator=generator) * spread
        transitions = durations.log_transitions()
        return durations.log_emissions(scores), transitions, transitions.exp().mean(0).log()


@pytest.mark.parametrize("frames", [1, 15, 16, 17, 1500])
@pytest.mark.parametrize("spread", [0.0, 1.0, 1000.0])
def test_smoothing_equals_exact_posteriors(frames, spread, device):
    emissions, transitions, initial = problem(frames, spread)
    lengths = torch.tensor([frames // 2 + 1, frames])
    emissions[0, lengths[0] :] = 0.0
    got = windowed.smoothed(*(x.to(device) for x in (emissions, transitions, lengths))).cpu()
    got[0, lengths[0] :] = 0.0
    exact = hmm.posteriors(emissions, transitions, initial, lengths)
    torch.testing.assert_close(got, exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize("lag", [0, 2])
def test_a_fixed_lag_gives_a_posterior_of_each_prefix(lag):
    emissions, transitions, initial = problem(700, 2.0)
    got = windowed.fixed_lag(emissions, transitions, lag)
    for frame in (0, 15, 32, 699):
        exact = hmm.posteriors(emissions[:, : frame + 1 + lag], transitions, initial)[:, frame]
        shares = got[:, frame] / got[:, frame].sum(1, keepdim=True)
        torch.testing.assert_close(shares, exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize("frames", [1, 2, 8, 45])
def test_best_scores_equal_a_loop_exactly(frames):
    generator = torch.Generator().manual_seed(frames)
    scores = torch.randint(-999, 0, (2, 3), generator=generator) / 256
    moves = torch.randint(-999, 0, (2, frames, 3, 3), generator=generator) / 256
    got = windowed.best_scores(scores, moves)
    for frame in range(frames):
        scores = (scores.unsqueeze(2) + moves[:, frame]).amax(1)
        assert torch.equal(got[:, frame], scores - scores.amax(1, keepdim=True))


def test_gradcheck():
    emissions, transitions, _ = problem(19, 1.0)
    inputs = [x.double().requires_grad_() for x in (emissions[:1], transitions)]
    for run in (
        lambda *x: windowed.smoothed(*x, torch.tensor([19])),
        lambda *x: windowed.fixed_lag(*x, 1),
    ):
        assert torch.autograd.gradcheck(run, inputs, fast_mode=True)
