import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM, GaussianHMM
from torch import distributions

from torchepd import hmm


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def two_levels(rows=6, frames=40, size=2):
    """Rows that step from around -2 to around 2, NaN in the padding; lengths; true states."""
    lengths = torch.randint(frames // 2, frames + 1, (rows,))
    states = (torch.arange(frames) >= lengths[:, None] // 2).long()
    features = torch.randn(rows, frames, size).double() + (4.0 * states - 2).unsqueeze(2)
    features[torch.arange(frames) >= lengths[:, None]] = math.nan
    return features, lengths, states


def gaussian_hmm(states=2, topology=hmm.ergodic, **options):
    return hmm.HMM(hmm.GaussianMixture(states, 2, **options), topology(states)).double()


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_mixtures_match_torch_distributions(covariance):
    roots = torch.randn(3, 2, 4, 4).double()
    covariances = roots @ roots.mT + 0.1 * torch.eye(4)
    if covariance == "diagonal":
        covariances = covariances * torch.eye(4)
    weights, means = torch.rand(3, 2).double().softmax(1), 1000 + torch.randn(3, 2, 4).double()
    mixture = hmm.GaussianMixture(3, 4, components=2, covariance=covariance).double()
    mixture.assign(weights, means, covariances)
    features = 1000 + torch.randn(2, 5, 4).double()
    expected = distributions.MixtureSameFamily(
        distributions.Categorical(weights), distributions.MultivariateNormal(means, covariances)
    ).log_prob(features.unsqueeze(2))
    torch.testing.assert_close(mixture(features), expected)
    torch.testing.assert_close(mixture.covariances(), covariances)
    scripted = torch.jit.script(mixture.float())
    torch.testing.assert_close(scripted(features.float()), expected.float(), atol=5e-3, rtol=0)


def test_topologies():
    chain = hmm.left_to_right(4, skip=1, stay=0.8)
    expected = [[0.8, 0.1, 0.1, 0], [0, 0.8, 0.1, 0.1], [0, 0, 0.8, 0.2], [0, 0, 0, 1]]
    torch.testing.assert_close(chain.transitions, torch.tensor(expected))
    assert chain.initial.tolist() == [1, 0, 0, 0] and chain.final.tolist() == [0, 0, 0, 1]
    torch.testing.assert_close(hmm.ergodic(3, stay=0.6).transitions, 0.2 + 0.4 * torch.eye(3))
    assert hmm.ergodic(1).transitions.tolist() == [[1.0]]


@pytest.mark.parametrize("kind", ["diag", "full", "categorical"])
def test_a_round_over_two_batches_matches_hmmlearn(kind):
    features, lengths, _ = two_levels()
    if kind == "categorical":
        features = (features[:, :, 0].nan_to_num(9.0) / 2 + 2).clamp(0, 3).long()
        model = hmm.HMM(hmm.Categorical(2, 4), hmm.ergodic(2)).double()
        peer = CategoricalHMM(2, n_features=4, n_iter=1, init_params="")
        peer.emissionprob_ = model.emissions.logits.softmax(1).detach().numpy()
    else:
        model = gaussian_hmm(covariance=kind.replace("diag", "diagonal"))
        peer = GaussianHMM(2, kind, n_iter=1, init_params="", covars_prior=0)
        peer.means_ = model.emissions.means[:, 0].detach().numpy().copy()
        peer.covars_ = np.ones((2, 2)) if kind == "diag" else np.stack([np.eye(2)] * 2)
    peer.startprob_ = model.log_initial().exp().detach().numpy()
    peer.transmat_ = model.log_transitions().exp().detach().numpy()
    joined = torch.cat([row[:n].view(n, -1) for row, n in zip(features, lengths, strict=True)])
    peer.fit(joined.numpy(), lengths.tolist())

    counter = hmm.BaumWelch(model)
    counter.accumulate(features[:2], lengths[:2])
    counter.accumulate(features[2:], lengths[2:])
    assert counter.update() == pytest.approx(peer.monitor_.history[0] / len(joined))
    model.requires_grad_(False)
    np.testing.assert_allclose(model.log_transitions().exp(), peer.transmat_, atol=1e-8)
    np.testing.assert_allclose(model.log_initial().exp(), peer.startprob_, atol=1e-8)
    if kind == "categorical":
        np.testing.assert_allclose(model.emissions.logits.exp(), peer.emissionprob_, atol=1e-8)
    else:
        np.testing.assert_allclose(model.emissions.means[:, 0], peer.means_, atol=1e-8)
        np.testing.assert_allclose(model.emissions.covariances()[:, 0], peer.covars_, atol=1e-8)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_mixtures_climb_from_a_flat_start_to_the_true_states(covariance, device):
    features, lengths, states = (x.to(device) for x in two_levels(rows=20))
    model = gaussian_hmm(2, hmm.left_to_right, components=3, covariance=covariance).to(device)
    counter = hmm.BaumWelch(model)
    counter.accumulate_paths(
        features, lengths, (torch.arange(40) > 5).long().expand_as(states).to(device)
    )
    counter.update()
    assert torch.pdist(model.emissions.means[1]).min() > 0.1
    history = []
    for _ in range(6):
        counter.accumulate(features, lengths)
        history.append(counter.update())
    assert history == sorted(history)
    assert model.log_transitions()[1, 0] == -math.inf
    inside = torch.arange(40, device=device) < lengths[:, None]
    assert (model.viterbi(features, lengths)[0] == states)[inside].float().mean() > 0.98


def test_labels_decide_which_state_learns_what_and_impossible_rows_count_for_nothing():
    features, lengths, states = two_levels()
    allowed = torch.nn.functional.one_hot(1 - states).bool()
    allowed[0, 3] = False
    model = gaussian_hmm()
    counter = hmm.BaumWelch(model)
    assert counter.accumulate(features, lengths, allowed).isinf().tolist() == [True] + [False] * 5
    counter.update()
    expected = [features[1:][states[1:] == state].nanmean(0) for state in (1, 0)]
    torch.testing.assert_close(model.emissions.means[:, 0], torch.stack(expected))


def test_tied_states_pool_their_frames():
    features = torch.tensor([1.0, 1.0, 9.0, 8.0, 3.0, 3.0]).view(1, 6, 1)
    model = hmm.HMM(hmm.GaussianMixture(2, 1), hmm.left_to_right(3), ties=[0, 1, 0])
    counter = hmm.BaumWelch(model)
    counter.accumulate_paths(features, None, torch.tensor([[0, 0, 1, 1, 2, 2]]))
    counter.update()
    assert model.emissions.means.flatten().tolist() == [2.0, 8.5]
    assert model.viterbi(features)[0].tolist() == [[0, 0, 1, 1, 2, 2]]


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_variances_keep_their_floor(covariance):
    features = torch.cat([torch.zeros(1, 50, 2), 10 + torch.randn(1, 50, 1).expand(1, 50, 2)], 1)
    model = gaussian_hmm(covariance=covariance)
    counter = hmm.BaumWelch(model, variance_floor=0.02)
    counter.accumulate_paths(features.double(), None, (torch.arange(100) // 50).unsqueeze(0))
    counter.update()
    least = torch.linalg.eigvalsh(model.emissions.covariances()).amin(-1).flatten()
    floor = 0.02 * features.var(1, correction=0)[0, 0].item()
    assert least[0].item() == pytest.approx(floor, rel=1e-4) and least[1] > 0.999 * floor


def test_an_empty_state_is_brought_back_to_work():
    features, lengths, _ = two_levels(rows=20)
    model = gaussian_hmm()
    model.emissions.means.data[1] = 1000.0
    counter = hmm.BaumWelch(model)
    for _ in range(12):
        counter.accumulate(features, lengths)
        counter.update()
    found = model.emissions.means.mean(2).flatten().sort()[0]
    assert found.tolist() == pytest.approx([-2.0, 2.0], abs=0.2)


def test_any_module_emits_scripts_and_trains_despite_nan_padding():
    features, lengths, _ = two_levels()
    model = hmm.HMM(torch.nn.Linear(2, 3), hmm.left_to_right(3)).double()
    scripted = torch.jit.script(model)
    for name in ("forward", "viterbi", "posteriors"):
        expected = getattr(model, name)(features, lengths)
        torch.testing.assert_close(getattr(scripted, name)(features, lengths), expected)
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.01, weight_decay=0.1)
    before = model(features, lengths).sum()
    (-before).backward()
    optimizer.step()
    assert model(features, lengths).sum() > before
    assert model.log_transitions()[0, 2] == -math.inf


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: hmm.left_to_right(0), "at least one state"),
        (lambda: hmm.ergodic(2, stay=1.0), "stay must"),
        (lambda: hmm.GaussianMixture(2, 2, covariance="tied"), "covariance must"),
        (lambda: gaussian_hmm()(torch.zeros(1, 5, 3)), r"features must be \(..., 2\)"),
        (lambda: gaussian_hmm()(torch.zeros(5, 2).double()), "emissions must give"),
        (lambda: hmm.Categorical(2, 4)(torch.zeros(1, 3)), "integers"),
        (lambda: hmm.Categorical(2, 4)(torch.tensor([[4]])), "between 0 and 3"),
        (lambda: hmm.HMM(hmm.Categorical(2, 4), hmm.ergodic(3), ties=[0, 1]), "ties must"),
        (lambda: hmm.BaumWelch(hmm.HMM(torch.nn.Linear(2, 2), hmm.ergodic(2))), "by gradient"),
        (lambda: hmm.BaumWelch(gaussian_hmm()).update(), "nothing to learn"),
        (lambda: hmm.BaumWelch(gaussian_hmm()).accumulate(two_levels()[0]), "NaN"),
    ],
)
def test_mistakes_are_named(wrong, message):
    with pytest.raises(ValueError, match=message):
        wrong()
