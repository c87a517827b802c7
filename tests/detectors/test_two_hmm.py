import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import norm

import torchepd
from tests.hmm.problems import every_path, in_hmmlearn
from tests.speech import scene
from torchepd.detectors.two_hmm import TwoHMM, sliding_forward
from torchepd.detectors.two_hmm_adaptive import estimate, gaussian_scores, moments
from torchepd.evaluation import Trial, evaluate

BOTH = ["two-hmm", "two-hmm-adaptive"]


@pytest.mark.parametrize("window", [1, 3, 5])
def test_sliding_forward_sums_over_all_paths(window):
    rng = np.random.default_rng(0)
    scores = rng.normal(0, 4, (7, 3))
    arcs, initial = rng.dirichlet([1, 1, 1], 3), rng.dirichlet([1, 1, 1])
    totals, middle = sliding_forward(*map(torch.tensor, (scores[None], arcs, initial)), window)
    for first in range(8 - window):
        mass = np.zeros(3)
        for path, weight in every_path(scores[first : first + window], arcs, initial):
            mass[path[window // 2]] += weight
        assert totals[0, first] * window == pytest.approx(np.log(mass.sum()))
        np.testing.assert_allclose(middle[0, :, first], mass / mass.sum())


def test_the_criterion_is_hmmlearns_likelihood_ratio():
    detector = torchepd.load("two-hmm")
    audio = torch.from_numpy(scene(0, snr=15, names=("six",))[0])[None]
    features = detector.features(audio, torch.tensor([audio.shape[1]]))
    criterion = detector.criterion(features, torch.tensor([features.shape[1]]))[0]
    speech, silence = in_hmmlearn(detector.speech), in_hmmlearn(detector.silence)
    for frame in range(2, features.shape[1] - 2, 20):
        window = features[0, frame - 2 : frame + 3].numpy()
        ratio = (speech.score(window) - silence.score(window)) / 5
        assert criterion[frame] == pytest.approx(ratio, abs=1e-3)


def test_threshold_guard_and_median_in_a_worked_case():
    # The tails' means are 0 and 10, so the threshold is 2.
    criterion = torch.zeros(1, 400)
    criterion[0, 20:100] = 10.0
    criterion[0, 50:55] = 0.0  # under half of the median's 11 frames
    criterion[0, 100:120], criterion[0, 120:140] = 2.1, 1.9
    criterion[0, 200:205] = 9.0
    criterion[0, 300:330] = 2.2  # over the threshold, but far from anything over the guard
    detector = TwoHMM(guard=3.0)
    detector.criterion = lambda features, frames: criterion
    speech = detector.decide(torch.zeros(1, 400, 5), torch.tensor([400]), 0.5)[1]
    assert speech[0].nonzero()[:, 0].tolist() == list(range(20, 120))


def test_an_update_gives_the_weighted_moments_and_a_starved_state_the_pooled_ones():
    rng = np.random.default_rng(0)
    frames, weights = rng.normal(2, 3, (9000, 2)), rng.uniform(size=(3, 9000)) * [[1], [1], [0]]
    weights[0] *= frames[:, 0] > 2
    means, variances = estimate((torch.tensor(weights) @ moments(torch.tensor(frames)))[None])
    for state, own in enumerate([weights[0], weights[1], weights.sum(0)]):
        mean = np.average(frames, 0, own)
        np.testing.assert_allclose(means[0, state], mean, rtol=2e-3)
        spread = np.average((frames - mean) ** 2, 0, own)
        np.testing.assert_allclose(variances[0, state], spread, rtol=2e-3)
    wanted = norm.logpdf(frames[:4, None], means[0], variances[0].sqrt()).sum(2)
    np.testing.assert_allclose(
        gaussian_scores(torch.tensor(frames[None, :4]), means, variances)[0], wanted
    )


@pytest.mark.parametrize("louder_half", [0, 1])
@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_adaptation_wins_when_the_noise_changes_midway(louder_half, pole):
    audio, spans = scene(1, snr=35, names=("hello", "sentence", "question", "seven"))
    middle = round(8000 * (spans[1][1] + spans[2][0]))
    noise = lfilter([1], [1, -pole], np.random.default_rng(0).normal(size=len(audio)))
    noisy = (np.arange(len(audio)) >= middle) == louder_half
    audio = (audio + noisy * 0.01 * noise / noise.std()).astype(np.float32)
    results = evaluate({name: name for name in BOTH}, [Trial("changing", audio, 16000, spans)])
    plain, adaptive = (result.scores.summary()["p_a"] for result in results)
    assert adaptive > 0.9 and adaptive > plain + 0.05
