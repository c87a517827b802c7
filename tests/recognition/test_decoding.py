"""The recognisers' formulas, against brute force and cases worked by hand."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchepd import hmm
from torchepd.recognition.bank import ModelBank, best_scores, walk
from torchepd.recognition.islands import island_around, possible_ends
from torchepd.recognition.whole_word import IslandsReference


@pytest.fixture
def bank_and_models():
    torch.manual_seed(0)
    bank = ModelBank([3, 1, 4], 2, components=2, covariance="full")
    models = [bank.untrained(index, skip=1).requires_grad_(False) for index in range(3)]
    for index, model in enumerate(models):
        for values in model.parameters():
            values.normal_(0, 0.5)
        bank.assign(index, model)
    return bank.requires_grad_(False), models


@pytest.mark.parametrize("step", [1, -1])
def test_a_bank_scores_as_its_models_do_alone(bank_and_models, step):
    bank, models = bank_and_models
    features, first, counts = torch.randn(2, 12, 2), torch.tensor([5, 6]), torch.tensor([6, 3])
    got = best_scores(
        walk(bank(features), first, counts, step), counts, bank.log_transitions, bank.last
    )
    for row, (index, model) in itertools.product(range(2), enumerate(models)):
        own = features[row, first[row] + step * torch.arange(counts[row])]
        torch.testing.assert_close(got[row, index], model.viterbi(own[None])[1][0])


def test_durations_are_the_mean_stays(bank_and_models):
    bank, models = bank_and_models
    arcs = models[2].log_transitions()
    start = torch.eye(4)[0].log()
    stays = hmm.posteriors(torch.zeros(1, 300, 4), arcs, start)[0].sum(0)
    torch.testing.assert_close(bank.durations[2, :3], stays[:3], atol=1e-3, rtol=0)


def test_a_path_ends_in_the_states_that_its_length_suits():
    durations = torch.tensor([[2.0, 2, 4, 4, 1], [3, 1, 0, 0, 0]])
    last = torch.tensor([[0, 0, 0, 0, 1], [0, 1, 0, 0, 0]]).bool()
    ends = possible_ends(durations, last, torch.tensor([1, 4, 8, 40]), 1.5).int()
    # The first model is in its states during frames 0-2, 2-4, 4-8, 8-12, and from 12 on.
    expected = [[1, 0, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 1], [0, 0, 0, 0, 1]]
    assert ends[:, 0].tolist() == expected
    assert ends[:, 1, :2].tolist() == [[1, 0], [1, 1], [0, 1], [0, 1]]


@given(st.lists(st.booleans(), min_size=1, max_size=25), st.integers(0, 24), st.integers(0, 3))
def test_an_island_ends_at_the_first_long_gap(reliable, centre, gap):
    centre %= len(reliable)

    def shore(step):
        edge = t = centre
        while 0 <= (t := t + step) < len(reliable) and abs(t - edge) <= gap + 1:
            edge = t if reliable[t] else edge
        return edge

    got = island_around(torch.tensor([reliable]), torch.tensor([[centre]]), gap)
    assert got.tolist() == [[shore(-1), shore(1) + 1]]


def test_the_reference_takes_the_best_word_between_optional_pauses():
    torch.manual_seed(1)
    densities = torch.randn(4, 5, 1, 4)
    got = IslandsReference(labels=["a"], states=2).decode(densities, torch.tensor([[0, 5]] * 4))
    paths = [p for p in itertools.combinations_with_replacement(range(4), 5) if {1, 2} <= set(p)]

    def score(row, path):
        within = sum(a in (1, 2) and b in (1, 2) for a, b in itertools.pairwise(path))
        return densities[row, range(5), 0, list(path)].sum() + within * math.log(0.5)

    expected = [max(score(row, path) for path in paths) for row in range(4)]
    torch.testing.assert_close(got[:, 0], torch.stack(expected))
