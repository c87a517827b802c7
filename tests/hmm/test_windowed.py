import pytest
import torch

from torchepd import hmm
from torchepd.detectors.neural.durations import Durations
from torchepd.hmm import windowed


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
    got = windowed.smoothed(emissions.exp().to(device), transitions.exp().to(device))
    exact = hmm.posteriors(emissions, transitions, initial)
    torch.testing.assert_close(got.cpu(), exact, atol=1e-4, rtol=0)


def test_filtering_equals_the_last_posterior_of_each_prefix():
    emissions, transitions, initial = problem(700, 2.0)
    got = windowed.filtered(emissions.exp(), transitions.exp())
    for end in (1, 16, 33, 700):
        exact = hmm.posteriors(emissions[:, :end], transitions, initial)[:, -1]
        torch.testing.assert_close(got[:, end - 1], exact, atol=1e-4, rtol=0)


def test_gradcheck():
    emissions, transitions, _ = problem(19, 1.0)
    inputs = [x.double().exp().requires_grad_() for x in (emissions[:1], transitions)]
    assert torch.autograd.gradcheck(windowed.smoothed, inputs, fast_mode=True)
